"""Where batches of LPs run.

Only this folder knows about lanes, threads, devices, processes and the fallback, and only it reads what a solver
declares. The algorithm hands it a pass, and gets verified answers back.
"""
