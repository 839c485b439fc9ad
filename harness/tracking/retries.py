"""Writes that make something. After a 503 MLflow does not send them again, since they may have gone through."""

import os
import time
from collections.abc import Callable
from typing import TypeVar

Made = TypeVar("Made")


def persistently(make: Callable[[], Made], find: Callable[[], Made | None] = lambda: None) -> Made:
    """`find` gives what `make` makes, if it is there: a failed try may have made it, or another job."""
    retries, pause = (int(os.environ[f"MLFLOW_HTTP_REQUEST_{name}"]) for name in ("MAX_RETRIES", "BACKOFF_FACTOR"))
    attempt = 0
    while True:
        try:
            return make()
        except Exception as error:
            if "Max retries exceeded" in str(error):  # MLflow has already been persistent.
                raise
            if (found := find()) is not None:
                return found
            # Any failure gets a second try, as two jobs that add one new row at once collide.
            if attempt and (attempt >= retries or not _is_the_servers(error)):
                raise
            time.sleep(pause * 2**attempt if attempt else 0)
            attempt += 1


def _is_the_servers(error: Exception) -> bool:
    return bool(getattr(error, "get_http_status_code", lambda: 0)() >= 500)
