"""Where runs are logged. An address never holds credentials: they travel in the environment alone."""

import os
import re
import socket
import urllib.error
import urllib.request
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from harness.common.errors import HarnessError
from harness.core.component import Options, option

USUAL_EXPERIMENT, BY_ID = "mdm-harness", "id:"
_SQLITE = re.compile(r"sqlite:///(?P<path>.*?)(?P<query>\?\w+=[^/]*)?", re.DOTALL)
_FULL_URI = "MDM_HARNESS_FULL_TRACKING_URI"
_USER_INFO = re.compile(r"(?<=://)(\S*)@")
_SECRET_PARAMETER = re.compile(r"([?&;][\w.-]*(?:pass|pwd|token|secret|key|sig|auth)[\w.-]*=)([^&;\s]+)", re.IGNORECASE)
_PROBE_SECONDS = 4


class TrackingError(HarnessError):
    """The store could not be reached or written. Results on disk are unaffected."""


def _default_experiment() -> str:
    number = os.environ.get("MLFLOW_EXPERIMENT_ID")
    return os.environ.get("MLFLOW_EXPERIMENT_NAME") or (f"{BY_ID}{number}" if number else USUAL_EXPERIMENT)


class TrackingOptions(Options):
    group = "tracking"
    uri: str | None = option(None, "by default MLFLOW_TRACKING_URI, or else mlflow.db in the working folder")
    experiment: str = field(
        default_factory=_default_experiment,
        metadata={"help": f"by default MLFLOW_EXPERIMENT_NAME or MLFLOW_EXPERIMENT_ID, or else {USUAL_EXPERIMENT}"},
    )


@dataclass(frozen=True)
class Address:
    uri: str
    experiment: str

    @classmethod
    def of(cls, options: TrackingOptions) -> "Address":
        uri = hide_credentials(options.uri or os.environ.get("MLFLOW_TRACKING_URI") or "sqlite:///mlflow.db")
        if "://" not in uri and uri.endswith((".db", ".sqlite")):
            uri = f"sqlite:///{uri}"
        if uri.startswith("file:") or not ("://" in uri or uri == "databricks"):
            raise HarnessError(
                f"The tracking URI {uri} names a folder, and MLflow no longer keeps runs in folders. "
                f"Use sqlite:///PATH/mlflow.db, or a server's http:// address."
            )
        if found := _SQLITE.fullmatch(uri):
            # A path is taken as typed, unless only its URL-decoded form exists. Jobs may run in other folders.
            typed, decoded = (Path(each).expanduser().resolve() for each in (found["path"], unquote(found["path"])))
            path = decoded if decoded.parent.is_dir() and not typed.parent.is_dir() else typed
            uri = f"sqlite:///{path}{found['query'] or ''}"
        if not options.experiment.strip():
            raise HarnessError("tracking.experiment must not be empty.")
        return cls(uri, options.experiment)

    @property
    def file(self) -> Path | None:
        """The SQLite file, if the store is one."""
        return Path(found["path"]) if (found := _SQLITE.fullmatch(self.uri)) else None

    @property
    def is_server(self) -> bool:
        return self.uri.startswith(("http://", "https://"))

    def after_move(self, then: str, now: Path) -> "Address":
        """The same store, if it has moved together with a folder that was at `then`, or at an unknown place."""
        file = self.file
        if file is None or then == str(now) or (not then and file.parent.is_dir()):
            return self
        places = [(now / os.path.relpath(file, then)).resolve()] if then else [up / file.name for up in now.parents]
        for place in places:
            if place.is_file() or (then and not file.parent.is_dir() and place.parent.is_dir()):
                return Address(self.uri.replace(str(file), str(place), 1), self.experiment)
        return self

    def connection_uri(self) -> str:
        """With a database's credentials put back. A server's are read by MLflow from its own variables."""
        full = os.environ.get(_FULL_URI, "")
        if full and _without_credentials(full) == self.uri:
            return _USER_INFO.sub("", full) if self.is_server else full
        return self.uri

    def probe(self) -> None:
        """Fail within seconds, and without importing MLflow, if a server does not answer."""
        try:
            parts = urlsplit(self.uri)
            if self.is_server:
                urllib.request.urlopen(
                    f"{parts.scheme}://{parts.netloc}{parts.path.rstrip('/')}/health", timeout=_PROBE_SECONDS
                ).close()
            elif parts.hostname and (
                port := parts.port or {"postgresql": 5432, "mysql": 3306}.get(parts.scheme.split("+")[0])
            ):
                socket.create_connection((parts.hostname, port), _PROBE_SECONDS).close()
        except urllib.error.HTTPError:
            return  # It answered. Whether it lets us in is for MLflow to say.
        except (OSError, ValueError) as error:
            reason = getattr(error, "reason", error)
            if "SSL" not in type(reason).__name__:  # MLflow may have certificates that this probe lacks.
                proxied = self.is_server and urllib.request.getproxies().get(self.uri.partition(":")[0])
                hint = " A proxy is set; no_proxy can exempt the server." if proxied else ""
                raise TrackingError(f"The tracking server {self.uri} does not answer ({reason}).{hint}") from None


def hide_credentials(uri: str) -> str:
    """`uri` without credentials, which are moved to the environment for this process and its jobs."""
    public = _without_credentials(uri)
    if public != uri:
        os.environ[_FULL_URI] = uri
        if uri.startswith(("http://", "https://")) and (found := _USER_INFO.search(uri)):
            user, _, password = found[1].partition(":")
            os.environ["MLFLOW_TRACKING_USERNAME"], os.environ["MLFLOW_TRACKING_PASSWORD"] = (
                unquote(user),
                unquote(password),
            )
    return public


def scrub(text: str) -> str:
    """`text` without the credentials of the URI in use, wherever a library has repeated them."""
    full = os.environ.get(_FULL_URI, "")
    secrets = [value for _, value in _SECRET_PARAMETER.findall(full)]
    if found := _USER_INFO.search(full):
        text = text.replace(found[0], "")
        secrets.append(found[1].partition(":")[2] or found[1])
    for form in {form for secret in secrets for form in (secret, unquote(secret)) if len(form) > 3}:
        text = text.replace(form, "***")
    return text


def _without_credentials(uri: str) -> str:
    return uri if uri.startswith("sqlite:") else _SECRET_PARAMETER.sub(r"\1***", _USER_INFO.sub("", uri))
