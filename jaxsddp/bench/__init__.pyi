# The public names. Editors read this file, and `jaxsddp.lazy` imports each name from it on first use.

from jaxsddp.bench.accuracy import Accuracy as Accuracy
from jaxsddp.bench.scaling import Scaling as Scaling
from jaxsddp.bench.studies import bench as bench
from jaxsddp.bench.studies import check as check
from jaxsddp.bench.studies import tune as tune
from jaxsddp.bench.tuning_page import Tuning as Tuning
