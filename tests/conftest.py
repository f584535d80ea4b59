import os

from airlink.host.system import ONE_THREAD

os.environ.update(ONE_THREAD)  # before NumPy loads, as in the command

from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
