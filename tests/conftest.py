import os

from hypothesis import settings

from support import ROOT

# One cache for all tests and their subprocesses, apart from the user's own.
os.environ.setdefault("STREAMDASK_CACHE", str(ROOT / ".streamdask_cache"))
# Without these, botocore would look for credentials at the cloud's metadata address.
os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_ACCESS_KEY_ID="test-key", AWS_SECRET_ACCESS_KEY="test-secret")
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
