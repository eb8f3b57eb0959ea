"""Seeded synthetic cases in Novomodelo's format, in which each optional field is set or left out at random.

A case has three stages and a cascade of three plants. Its numbers are chosen so that limits often bind, and so that
every stage stays feasible, which that program needs.
"""

import datetime as dt
import itertools

import numpy as np

from tests.formats.novomodelo.valley import entity, table

PLANTS = (4, 7, 9)  # from the top of the river down
MEAN_INFLOW = (60.0, 12.0, 25.0)
UNIT_LIMITS = ("min_turbined_m3s", "max_turbined_m3s", "min_generation_mw", "max_generation_mw")
# The range of each price. Those that we only imitate are too high to be paid by choice.
PRICES = {
    "spillage": (0.5, 30),
    "turbined": (0.5, 20),
    "diversion": (0.5, 20),
    "storage_violation_below": (1e3, 1e5),
    "filling_target_violation": (1e3, 1e5),
    "turbined_violation_below": (10, 300),
    "outflow_violation_below": (10, 300),
    "outflow_violation_above": (5, 100),
    "generation_violation_below": (10, 300),
    "fpha_violation": (60, 900),
    "evaporation_violation": (2e4, 3e4),
    "water_withdrawal_violation": (10, 500),
    "inflow_nonnegativity": (100, 2000),
}
DIRECTED_PRICES = {
    "water_withdrawal_violation_neg": (10, 500),
    "water_withdrawal_violation_pos": (1, 60),
    "evaporation_violation_neg": (2e4, 3e4),
    "evaporation_violation_pos": (2e4, 3e4),
}


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def chance(self, probability=0.5):
        return bool(self.rng.random() < probability)

    def number(self, low, high):
        return round(float(self.rng.uniform(low, high)), 3)

    def one_of(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def some(self, probability=0.5, **fields):
        """Each field with this probability. A pair stands for a number in that range."""
        chosen = {name: value for name, value in fields.items() if self.chance(probability)}
        return {name: self.number(*value) if isinstance(value, tuple) else value for name, value in chosen.items()}

    def all(self, **fields):
        return self.some(1.0, **fields)


class RandomCase(Dice):
    """`files` are as `valley.write` takes them. With `fitted`, that program derives part of the problem."""

    def __init__(self, seed):
        super().__init__(seed)
        self.files = {}
        self.fitted = seed % 3 == 2
        self.method = self.one_of(
            "penalty", "penalty", "penalty", "none", "truncation", "truncation_with_penalty", None
        )
        self.buys_water = self.method == "penalty"  # so that a hard minimum can always be met
        self._stages()
        self._prices()
        self._grid()
        self._thermals()
        self._sources()
        self._plants()
        self._production()
        self._waterways()
        self._inflows()
        self._boundary()

    def _window(self, stage):
        return {"start_date": str(self.edges[stage + 2]), "end_date": str(self.edges[stage + 3])}

    def _life(self):
        return self.some(0.25, entry_stage_id=self.ids[1], exit_stage_id=self.ids[2])

    def _rows(self, name, owners, probability=0.4, by_block=True, **columns):
        """Add rows for some stages of each owner, and for some blocks on top of those."""
        blocks = (None, *self.blocks) if by_block else (None,)
        for owner, stage, block in itertools.product(owners, self.ids, blocks):
            if self.chance(probability) and (values := self.some(**columns)):
                row = owner | {"stage_id": stage} | ({} if block is None else {"block_id": block}) | values
                self.files.setdefault(f"constraints/{name}.parquet", []).append(row)

    def _stages(self):
        self.cycle = self.one_of("monthly", "monthly", "monthly", "weekly", None)
        if self.cycle == "weekly":
            self.edges = [dt.date(2030, 3, 4) + dt.timedelta(7 * week) for week in range(6)]
            self.seasons = [edge.isocalendar().week - 1 for edge in self.edges]
            seasons = [{"id": id, "label": f"W{id}", "month_start": id * 12 // 52 + 1} for id in range(52)]
        else:
            self.edges = [dt.date(2030 + month // 12, month % 12 + 1, 1) for month in range(8, 14)]
            self.seasons = [edge.month - 1 for edge in self.edges]
            seasons = [{"id": id, "label": f"M{id}", "month_start": id + 1} for id in range(12)]
        first = self.one_of(0, 0, 10)
        self.ids = [first, first + 1, first + 2]
        self.blocks = range(self.one_of(1, 2, 2, 3))
        self.openings = (1, 1, 1) if self.method == "truncation" else self.one_of((1, 2, 2), (2, 1, 2))
        stretch = self.one_of(1.0, 1.0, 0.9)
        stages = []
        for stage, id in enumerate(self.ids):
            hours = 24 * stretch * (self.edges[stage + 3] - self.edges[stage + 2]).days
            shares = self.rng.dirichlet([5] * len(self.blocks))
            blocks = table("id name hours", [(b, f"block {b}", hours * shares[b]) for b in self.blocks])
            risk = self.one_of("expectation", {"cvar": self.all(alpha=(0.3, 0.9), **{"lambda": (0.1, 0.9)})})
            stages.append(
                {"id": id, **self._window(stage), "num_openings": self.openings[stage], "blocks": blocks}
                | self.some(0.3, annual_discount_rate_override=(0, 0.9), risk_measure=risk, block_mode="parallel")
                | self.some(sampling_method=self.one_of("saa", "lhs", "qmc_sobol", "qmc_halton"))
                | ({"season_id": self.seasons[stage + 2]} if self.cycle else {})
            )
        transitions = [
            {"source_id": id, "target_id": id + 1, "probability": 1.0}
            | self.some(annual_discount_rate_override=(0, 0.9))
            for id in self.ids[:-1]
        ]
        graph = self.all(type="finite_horizon", annual_discount_rate=(0, 0.3)) | self.some(transitions=transitions)
        self.files["stages.json"] = {"policy_graph": graph, "stages": stages}
        if self.cycle:
            self.files["stages.json"]["season_definitions"] = {"cycle_type": self.cycle, "seasons": seasons}
        training = {
            "selection": {"method": "sampled", "forward_passes": 4},
            "stopping_rules": [{"type": "iteration_limit", "limit": 30}],
            "scenario_source": {"seed": 1},
        }
        modeling = {"inflow_non_negativity": {"method": self.method} if self.method else {}}
        self.config = {"training": training, "simulation": {"enabled": False}, "exports": {"stochastic": self.fitted}}
        if self.method or self.chance():
            self.config["modeling"] = modeling if self.method else self.some(**modeling)
            self.config["modeling"] |= self.some(cost_scale_factor=1e4)
        self.files["config.json"] = self.config

    def _segments(self):
        cheap = [self.all(cost=(60, 200), depth_mw=(5, 150)), self.all(cost=(210, 400), depth_mw=(5, 40))]
        return [*cheap[: self.one_of(0, 1, 2)], self.all(cost=(500, 900))]

    def _costs(self, probability, *tables):
        return self.some(probability, **{f"{name}_cost": span for each in tables for name, span in each.items()})

    def _prices(self):
        hydro = self._costs(1.0, PRICES) | self._costs(0.6, DIRECTED_PRICES)
        if self.chance(0.4):
            del hydro["inflow_nonnegativity_cost"]
        self.files["penalties.json"] = {
            "bus": self.all(deficit_segments=self._segments(), excess_cost=(1, 50)),
            "hydro": hydro,
            "line": self.all(exchange_cost=(0.1, 9)),
            "non_controllable_source": self.all(curtailment_cost=(0.1, 2)),
        }
        spans = {f"{name}_cost": span for name, span in (PRICES | DIRECTED_PRICES).items()}
        self._rows("penalty_overrides_hydro", [{"hydro_id": id} for id in PLANTS], 0.3, by_block=False, **spans)

    def _factors(self, name, key, ids):
        entries = [
            {
                key: id,
                "stage_id": stage,
                "block_factors": [self.all(block_id=b, factor=(0.6, 1.4)) for b in self.blocks],
            }
            for id, stage in itertools.product(ids, self.ids)
            if self.chance(0.6)
        ]
        if self.chance(0.8):
            self.files[f"scenarios/{name}.json"] = {name: entries}

    def _grid(self):
        """Buses 1 and 2 have load, and 5 has none."""
        buses = [entity(id, f"Bus {id}", **self.some(deficit_segments=self._segments())) for id in (1, 2, 5)]
        self.files["system/buses.json"] = {"buses": buses}
        self.files["scenarios/load_seasonal_stats.parquet"] = [
            self.all(bus_id=bus, stage_id=stage, mean_mw=span, std_mw=0.0)
            for bus, span in ((1, (20, 90)), (2, (150, 260)), (5, (0, 0)))
            for stage in self.ids
        ]
        self._factors("load_factors", "bus_id", (1, 2))
        self._rows("penalty_overrides_bus", [{"bus_id": 1}], 0.8, by_block=False, excess_cost=(1, 50))
        for bus, stage, block in itertools.product(buses, self.ids, (None, *self.blocks)):
            segments = bus.get("deficit_segments", self.files["penalties.json"]["bus"]["deficit_segments"])
            if segments[1:] and self.chance(0.2):
                where = {"bus_id": bus["id"], "stage_id": stage, "block_id": block}
                depths = [*(self.number(0, 60) for _ in segments[1:]), None]
                rows = [where | {"segment_index": index, "depth_mw": depth} for index, depth in enumerate(depths)]
                self.files.setdefault("constraints/penalty_overrides_bus_deficit.parquet", []).extend(rows)
        capacity = {"direct_mw": (5, 70), "reverse_mw": (5, 70)}
        lines = [
            entity(id, f"Line {id}", source_bus_id=source, target_bus_id=target, capacity=self.all(**capacity))
            | self.some(exchange_cost=(0.1, 9), losses_percent=(1, 9))
            | self._life()
            for id, (source, target) in enumerate([(1, 2), (5, 1), (2, 5)])
        ]
        self.files["system/lines.json"] = {"lines": lines}
        owners = [{"line_id": id} for id in range(3)]
        self._rows("line_bounds", owners, **capacity)
        self._rows("penalty_overrides_line", owners, by_block=False, exchange_cost=(0.1, 9))

    def _thermals(self):
        """The first always runs, so that no stage earns more than it spends."""
        plants = [
            entity(id, f"Thermal {id}", bus_id=bus, generation=self.all(min_mw=(8, 15), max_mw=(30, 60)))
            | self.all(cost_per_mwh=(40, 180))
            for id, bus in enumerate((1, 2, 2))
        ]
        plants[1] |= self._life()
        self.lead = self.one_of(0, 1, 2)
        if self.lead:
            plants[2]["anticipated_config"] = {"lead_stages": self.lead}
        self.files["system/thermals.json"] = {"thermals": plants}
        columns = {"min_generation_mw": (8, 15), "max_generation_mw": (30, 60), "cost_per_mwh": (40, 180)}
        self._rows("thermal_bounds", [{"thermal_id": 0}, {"thermal_id": 1}], **columns)
        self._rows("thermal_bounds", [{"thermal_id": 2}], by_block=False, **columns)
        terms = {"min_mw": (0, 8), "max_mw": (10, 30)}
        contract = entity(3, "Abroad", bus_id=2, type="import", limits=self.all(**terms), **self._life())
        self.files["system/energy_contracts.json"] = {"contracts": [contract | self.all(price_per_mwh=(30, 600))]}
        self._rows("contract_bounds", [{"contract_id": 3}], price_per_mwh=(30, 600), **terms)

    def _sources(self):
        sources = [
            entity(id, f"Farm {id}", bus_id=bus, **self.all(max_generation_mw=(40, 110)), **self._life())
            | self.some(allow_curtailment=self.chance(), curtailment_cost=(0.1, 1))
            for id, bus in enumerate((1, 2))
        ]
        self.files["system/non_controllable_sources.json"] = {"non_controllable_sources": sources}
        owners = [{"ncs_id": 0}, {"ncs_id": 1}]
        self._rows("ncs_bounds", owners, 0.8, by_block=False, available_generation_mw=(0, 40))
        self._rows("penalty_overrides_ncs", owners, by_block=False, curtailment_cost=(0.1, 1))
        self._factors("non_controllable_factors", "ncs_id", (0, 1))
        shares = [self.all(ncs_id=1, stage_id=id, mean=(0, 1), std=0.0) for id in self.ids if self.chance(0.3)]
        self.noisy_sources = int(bool(shares))
        if shares:
            self.files["scenarios/non_controllable_stats.parquet"] = shares

    def _plants(self):
        self.plants = []
        for id, below, storage in zip(PLANTS, (*PLANTS[1:], None), ((50, 400), (20, 20), (10, 120)), strict=True):
            count, bus = self.one_of(1, 2), 2 if below is None else 1
            spans = dict(zip(UNIT_LIMITS, [(0, 30), (50, 110), (0, 25), (30, 90)], strict=True))
            spans = {limit: (low / count, high / count) for limit, (low, high) in spans.items()}
            groups = [{"id": 3 + k, "name": f"Units {k}", "bus_id": bus} | self.all(**spans) for k in range(count)]
            limits = {limit: sum(group[limit] for group in groups) for limit in UNIT_LIMITS}
            self.plants.append(
                entity(id, f"Plant {id}", unit_groups=groups, generation={"model": "constant_productivity", **limits})
                | {"operational_start_date": f"{self.one_of(1970, 1980, 1990)}-01-01"}
                | {"reservoir": {"min_storage_hm3": float(storage[0]), "max_storage_hm3": float(storage[1])}}
                | {"outflow": self.all(min_outflow_m3s=(0, 60)) | self.some(max_outflow_m3s=(60, 90))}
                | ({"downstream_id": below} if below else {})
                | self.some(penalties=self._costs(0.4, PRICES))
            )
            for group in groups:
                lower = {
                    limit: self.one_of((0, 0), *[(0.6 * group[limit], 0.99 * group[limit])] * 3) for limit in spans
                }
                owner = {"hydro_id": id, "hydro_unit_group_id": group["id"]}
                self._rows("hydro_unit_group_bounds", [owner], 0.15, **lower)
            lower = {limit: self.one_of((0, 0), *[(0.6 * limits[limit], 0.99 * limits[limit])] * 3) for limit in spans}
            lower |= {"min_turbined_m3s": (10, 30), "min_generation_mw": (5, 18)}
            self._rows(
                "hydro_bounds", [{"hydro_id": id}], 0.2, min_outflow_m3s=(0, 60), max_outflow_m3s=(60, 90), **lower
            )
        self.files["system/hydros.json"] = {"hydros": self.plants}
        owners = [{"hydro_id": id} for id in PLANTS]
        self._rows("hydro_bounds", owners, 0.6, by_block=False, water_withdrawal_m3s=(-5, 20))
        self._rows("hydro_bounds", owners[:1], 0.8, by_block=False, max_storage_hm3=(150, 300))
        if self.buys_water:
            self._rows("hydro_bounds", owners[:1], 0.8, by_block=False, min_storage_hm3=(50, 140))
        self.changing = self.one_of(None, None, 0, 1, 1, 2, 2)  # the plant that is not always there
        if self.changing == 2 and self.chance(0.7):
            start, entry = self.one_of(self.ids[:2], self.ids[1:], self.ids[::2], self.ids[::2])
            hours = 24 * (entry - start) * (7 if self.cycle == "weekly" else 30)
            rate = (32e3 / hours, 45e3 / hours)  # enough for 100 hm³
            filling = {"start_stage_id": start} | self.some(0.7, filling_min_rate_m3s=rate)
            self.plants[2] |= {"filling": filling, "entry_stage_id": entry}
            self.plants[2]["reservoir"]["min_storage_hm3"] = 100.0
            for stage in (stage for stage in self.ids if len(filling) == 1 or self.chance(0.3)):
                row = self.all(hydro_id=PLANTS[2], stage_id=stage, filling_min_rate_m3s=rate)
                self.files.setdefault("constraints/hydro_bounds.parquet", []).append(row)
        elif self.changing is not None:
            self.plants[self.changing] |= self.one_of({"entry_stage_id": self.ids[1]}, {"exit_stage_id": self.ids[2]})

    def _production(self):
        """The top plant has a lake with levels, and may have planes."""
        lake = self.plants[0]
        self.files["system/hydro_geometry.parquet"] = table(
            "hydro_id volume_hm3 height_m area_km2",
            [(PLANTS[0], 0.0, 180.0, 10.0), (PLANTS[0], 150.0, 200.0, 40.0), (PLANTS[0], 400.0, 215.0, 60.0)],
        )
        if self.chance():
            depths = [self.number(-40, 200) for _ in range(12)]
            volumes = [self.number(60, 390) for _ in range(12)]
            lake["evaporation"] = {"coefficients_mm": depths} | self.some(reference_volumes_hm3=volumes)
        points = table("outflow_m3s height_m", [(0.0, 100.0), (200.0, 103.0)])
        curves = {
            "tailrace": self.one_of(
                {"type": "polynomial", "coefficients": [100.0, 0.02]}, {"type": "piecewise", "points": points}
            ),
            "hydraulic_losses": self.one_of({"type": "constant", "value_m": 1.5}, {"type": "factor", "value": 0.03}),
            "efficiency": {"type": "constant", "value": 0.9},
            "specific_productivity_mw_per_m3s_per_m": (0.008, 0.009),
        }
        source = "computed" if self.fitted else self.one_of("precomputed", "precomputed", None)
        lake |= self.some(1.0 if source else 0.5, **curves)
        models = [self._model(id, source if id == PLANTS[0] else None) for id in PLANTS]
        self.files["system/hydro_production_models.json"] = {"production_models": models}
        if source:
            lake["generation"]["model"] = "fpha"
            lake |= self.some(tailrace_flow=self.some(0.7, own_outflow_factor=(0.2, 3)))
        if source == "computed":
            by_angle = {"method": "angle", "tolerance_deg": 1.0}
            by_distance = {"method": "distance", "tolerance_pct": 1.0, "n_samples": 20}
            reduction = self.one_of(by_angle, by_distance)
            self.files["system/hydro_production_models.json"] |= self.some(0.7, fpha_plane_reduction=reduction)
        if source == "precomputed":
            self.files["system/fpha_hyperplanes.parquet"] = [
                {"hydro_id": PLANTS[0], "stage_id": stage, "plane_id": number}
                | self.all(gamma_0=constant, gamma_v=on_storage, gamma_q=on_flow, gamma_s=(-0.3, 0))
                | self.some(kappa=(0.7, 1), valid_v_min_hm3=50.0, valid_v_max_hm3=400.0, valid_q_max_m3s=110.0)
                for stage in self.one_of([None], [None, self.ids[1]])
                for number, (constant, on_storage, on_flow) in enumerate(
                    [(0.0, 0.0, (0.9, 1)), ((4, 12), (0, 0.03), (0.4, 0.6))]
                )
            ]

    def _model(self, id, source):
        """A plant's entry, whose first range or season may overlap a later one, and may do without planes."""
        is_listed = self.chance(0.3)

        def choice(by_planes):
            reference = self.one_of({"volume_hm3": 20.0 if id == PLANTS[1] else 110.0}, self.all(percentile=(0, 1)))
            if not by_planes:
                constant = {} if is_listed else self.all(productivity_mw_per_m3s=(0.4, 1.1))
                return {"model": "constant_productivity"} | constant | self.some(reference_volume=reference)
            window = self.one_of(
                {"volume_min_hm3": 60.0, "volume_max_hm3": 380.0},
                {"volume_min_percentile": 0.1, "volume_max_percentile": 0.9},
            )
            fit = {"fitting_window": window, "spillage_fit_max_m3s": 150.0, "turbined_fit_max_m3s": 100.0}
            fit |= {"volume_discretization_points": 3, "turbine_discretization_points": 4}
            config = {"source": source} | (self.some(0.7, **fit) if source == "computed" else {})
            return {"model": "fpha", "fpha_config": config} | self.some(reference_volume=reference)

        spans = {
            "integrated_equivalent_productivity_mw_per_m3s": (0.4, 1.1),
            "reference_outflow_m3s": (30, 90),
            "specific_productivity_mw_per_m3s_per_m": (0.008, 0.009),
        }
        empty = dict.fromkeys(["equivalent_productivity_mw_per_m3s", *spans])
        rows = [{"hydro_id": id, "stage_id": stage} | empty | self.some(0.3, **spans) for stage in (None, self.ids[1])]
        if is_listed:
            rows = [each | self.all(equivalent_productivity_mw_per_m3s=(0.4, 1.1)) for each in rows]
        self.files.setdefault("system/hydro_energy_productivity.parquet", []).extend(rows)
        exception = choice(source and self.chance())
        if self.cycle and self.chance():
            seasons = [{"season_id": season} | choice(source) for season in self.seasons[2:5]]
            seasons[1] = {"season_id": self.seasons[3]} | exception
            by_default = self.one_of("constant_productivity", "fpha") if source else "constant_productivity"
            if is_listed and not source:
                seasons.pop()
            return {"hydro_id": id, "selection_mode": "seasonal", "default_model": by_default, "seasons": seasons}
        ranges = [{"start_stage_id": self.ids[1], "end_stage_id": self.ids[1]} | exception] * self.chance()
        ranges.append({"start_stage_id": 0} | choice(source))
        return {"hydro_id": id, "selection_mode": "stage_ranges", "stage_ranges": ranges}

    def _waterways(self):
        top = [{"hydro_id": PLANTS[0]}]
        if self.chance():
            self.plants[0]["diversion"] = {"downstream_id": PLANTS[2]} | self.some(max_flow_m3s=(6, 15))
            if "max_flow_m3s" in self.plants[0]["diversion"] or self.chance():
                self._rows("hydro_bounds", top, max_diversion_m3s=(6, 15))
            else:  # the diversion takes what cannot be spilled
                self.plants[0]["spillage"] = self.some(0.7, max_spillage_m3s=(0, 5))
                self._rows("hydro_bounds", top, max_spillage_m3s=(0, 5))
            if self.buys_water:
                self._rows("hydro_bounds", top, min_diversion_m3s=(1, 6))
        if self.buys_water and self.chance(0.7):
            middle = [{"hydro_id": PLANTS[1]}]
            self.plants[1]["spillage"] = self.some(0.7, min_spillage_m3s=(1, 9))
            self._rows("hydro_bounds", middle, min_spillage_m3s=(1, 9))
        self.has_pump = self.changing in (None, 1)
        if self.has_pump:
            flow = {"min_m3s": (0, 4) if self.buys_water else 0.0, "max_m3s": (5, 20)}
            ends = {"source_hydro_id": PLANTS[2], "destination_hydro_id": PLANTS[0]}
            pump = entity(6, "Lift", bus_id=self.one_of(1, 2, 5), flow=self.all(**flow), **ends, **self._life())
            self.files["system/pumping_stations.json"] = {
                "pumping_stations": [pump | self.all(consumption_mw_per_m3s=(0.3, 2))]
            }
            self._rows("pumping_bounds", [{"pumping_station_id": 6}], **flow)
        merged = {}
        for row in self.files.get("constraints/hydro_bounds.parquet", ()):
            merged.setdefault((row["hydro_id"], row["stage_id"], row.get("block_id")), {}).update(row)
        if merged:
            self.files["constraints/hydro_bounds.parquet"] = list(merged.values())

    def _inflows(self):
        self.order = self.one_of(0, 1, 2) if self.cycle and self.ids[0] == 0 else 0
        stages = self.files["stages.json"]
        ids = [*range(-self.order, 0), *self.ids]
        if self.order:
            earlier = range(-self.order, 0)
            stages["pre_study_stages"] = [
                {"id": id, **self._window(id), "season_id": self.seasons[id + 2]} for id in earlier
            ]
            self.files["scenarios/inflow_ar_coefficients.parquet"] = [
                self.all(hydro_id=plant, stage_id=id, lag=lag + 1, coefficient=(0.1, 0.4))
                for plant, id, lag in itertools.product(PLANTS, self.ids, range(self.order))
            ]
        for stage in stages["stages"]:
            flags = {"inflow_lags": True} if self.order else self.some(inflow_lags=self.chance())
            stage |= self.some(1.0 if self.order else 0.5, state_variables=flags | self.some(storage=True))
        is_dry = self.method == "truncation" or (self.buys_water and self.changing is None)
        self.files["scenarios/inflow_seasonal_stats.parquet"] = [
            self.all(
                hydro_id=plant,
                stage_id=id,
                mean_m3s=((-0.5 if is_dry else 0.8) * mean, 1.3 * mean),
                std_m3s=(mean / 9, mean / 6),
            )
            for plant, mean in zip(PLANTS, MEAN_INFLOW, strict=True)
            for id in ids
        ]
        if self.method == "truncation" and self.chance(0.7):
            self.config["modeling"]["inflow_residual"] = self.some(
                0.8, distribution=self.one_of("normal", "lognormal_3p")
            )
        if self.fitted:
            self.config["training"]["scenario_source"] |= self.some(openings={"source": "generated"})
            self.config["training"] |= self.some(tree_seed=7)
            return
        self.config["training"]["scenario_source"]["openings"] = {"source": "file"}
        self.files["scenarios/noise_openings.parquet"] = [
            self.all(stage_id=id, opening_index=opening, entity_index=index, value=(-1.5, 1.5))
            for id, count in zip(self.ids, self.openings, strict=True)
            for opening, index in itertools.product(range(count), range(len(PLANTS) + self.noisy_sources))
        ]

    def _boundary(self):
        storages = [self.number(150, 400), 20.0, 0.0 if "filling" in self.plants[2] else self.number(10, 120)]
        plants = [{"hydro_id": id, "storage_hm3": stored} for id, stored in zip(PLANTS, storages, strict=True)]
        for plant, mean in zip(plants, MEAN_INFLOW, strict=True) if self.order else ():
            days = sorted({*self.edges[:3], self.edges[1] + dt.timedelta(self.one_of(0, 3))})
            plant["recent_inflows"] = [
                self.all(start_date=str(start), end_date=str(end), value_m3s=(0.8 * mean, 1.3 * mean))
                for start, end in itertools.pairwise(days)
            ]
        commitments = [self._window(stage) | self.all(value_mw=(15, 30)) for stage in range(self.lead)]
        if self.chance(0.8):
            if "filling" in self.plants[2] and self.chance():
                del plants[2]["storage_hm3"]
            thermals = {"thermals": [{"thermal_id": 2, "commitments": commitments}]} if self.lead else {}
            self.files["boundary_conditions.json"] = {"hydros": plants} | thermals
            return
        stored = [{"hydro_id": plant["hydro_id"], "value_hm3": plant["storage_hm3"]} for plant in plants]
        operating = 2 if "filling" in self.plants[2] else 3
        older = {
            "recent_observations": [
                {"hydro_id": p["hydro_id"], **each} for p in plants for each in p.get("recent_inflows", ())
            ],
            "past_anticipated_commitments": [{"thermal_id": 2, **each} for each in commitments],
        }
        self.files["initial_conditions.json"] = {"storage": stored[:operating], "filling_storage": stored[operating:]}
        self.files["initial_conditions.json"] |= {name: entries for name, entries in older.items() if entries}


def add_travel_times(case):
    """Of up to a stage and a half, with earlier releases in two windows. The lowest plant's has no effect."""
    start = case.edges[2]
    days = [start - dt.timedelta(back) for back in (60, case.one_of(2, 9), 0)]
    releases = {}
    for number, plant in enumerate(case.plants):
        if case.changing != number + 1 and case.chance(0.8):  # that program needs the plant below to be there
            plant["travel_time_hours"] = case.number(0.05, 1.5) * 24 * (case.edges[3] - start).days
            releases[plant["id"]] = [
                case.all(start_date=str(one), end_date=str(other), value_m3s=(40, 70))
                for one, other in itertools.pairwise(days)
            ]
    releases.pop(PLANTS[2], None)
    if "initial_conditions.json" in case.files:
        listed = [{"hydro_id": id, **window} for id, windows in releases.items() for window in windows]
        case.files["initial_conditions.json"]["past_defluences"] = listed
    else:
        after = {"start_date": str(case.edges[5]), "end_date": str(case.edges[5] + dt.timedelta(60))}
        case.files["stages.json"]["post_study_water_stages"] = [{"id": case.ids[-1] + 1, **after}]
    for plant in case.files.get("boundary_conditions.json", {}).get("hydros", ()):
        plant |= {"past_defluences": releases[plant["hydro_id"]]} if plant["hydro_id"] in releases else {}


def put_blocks_in_order(case):
    for stage in case.files["stages.json"]["stages"]:
        stage |= case.some(0.8, block_mode="chronological")
