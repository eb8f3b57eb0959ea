# The public names. Editors read this file, and `jaxsddp.lazy` imports each name from it on first use.

from jaxsddp.runs.checkpoints import resume_run as resume_run
from jaxsddp.runs.checkpoints import train_run as train_run
from jaxsddp.runs.run import Settings as Settings
from jaxsddp.runs.run import open_run as open_run
from jaxsddp.runs.run import save_run as save_run
