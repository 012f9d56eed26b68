"""The storage options of an S3 address: from the address itself, from the caller, and from the AWS variables."""

import os
from collections.abc import Mapping
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from streamdask.errors import StreamdaskError, did_you_mean

S3_PREFIXES = ("s3://", "s3a://")
_SETTINGS = ("endpoint_override", "scheme", "region")
_AWS_OWN_SERVER = "?endpoint_override=s3.amazonaws.com"


def split_s3_url(url: str, given: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return the bare address and its options. `anonymous@` and the settings after `?` are spelt as pyarrow's."""
    options = dict(given)
    if url.partition("://")[2].startswith("anonymous@"):
        url, options["anon"] = url.replace("anonymous@", "", 1), True
    bare, _, query = url.partition("?")
    settings = dict(parse_qsl(query, keep_blank_values=True))
    if "=" not in query or "versionId" in settings:  # s3fs reads a version itself.
        return url, _with_aws_variables(options)
    for name in settings.keys() - set(_SETTINGS):
        raise StreamdaskError(f"An S3 address has no setting '{name}'. {did_you_mean(name, _SETTINGS)}")
    client = dict(options.get("client_kwargs") or {})
    if "endpoint_override" in settings:
        options["endpoint_url"] = _endpoint(settings["endpoint_override"], settings.get("scheme", "https"))
        client.pop("endpoint_url", None)
    if "region" in settings:
        client["region_name"] = settings["region"]
    return bare, _with_aws_variables(options | {"client_kwargs": client})


def endpoint_advice(options: Mapping[str, Any]) -> str:
    """For a public bucket that was sought on another server than AWS's: where, and how to name the right one."""
    endpoint = options.get("endpoint_url") or (options.get("client_kwargs") or {}).get("endpoint_url")
    host = urlsplit(endpoint or "").netloc.rpartition("@")[2]
    if not options.get("anon") or not host or host.endswith(".amazonaws.com"):
        return ""
    return f" It was sought on {host}. For a bucket on AWS, end its address with '{_AWS_OWN_SERVER}'."


def _endpoint(server: str, scheme: str) -> str:
    endpoint = server if "://" in server else f"{scheme}://{server}"
    if not server or not endpoint.startswith(("http://", "https://")):
        raise StreamdaskError(f"endpoint_override names no http or https server. Write it as in '{_AWS_OWN_SERVER}'.")
    return endpoint


def _with_aws_variables(given: Mapping[str, Any]) -> dict[str, Any]:
    """The client's AWS variables as storage options, since workers elsewhere do not inherit them."""
    client, variable = dict(given.get("client_kwargs") or {}), os.environ.get
    named, options = given.keys() | client.keys(), {}
    if "endpoint_url" not in named:
        options["endpoint_url"] = variable("AWS_ENDPOINT_URL_S3") or variable("AWS_ENDPOINT_URL")
    if not (named & {"key", "username", "profile", "session", "aws_access_key_id"} or given.get("anon")):
        names = {"key": "AWS_ACCESS_KEY_ID", "secret": "AWS_SECRET_ACCESS_KEY", "token": "AWS_SESSION_TOKEN"}
        options |= {option: variable(name) for option, name in names.items()}
    region = variable("AWS_DEFAULT_REGION") or variable("AWS_REGION")
    in_region = {"client_kwargs": {"region_name": region} | client} if region else {}
    return {option: value for option, value in options.items() if value} | dict(given) | in_region
