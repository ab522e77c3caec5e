"""Turns what the Hub's client raises into a cause and a cure."""

from collections.abc import Iterator
from contextlib import contextmanager

from huggingface_hub import constants, errors
from huggingface_hub.utils import httpx  # the client's own HTTP library, which differs between its versions

from afa_hf.errors import InputError

_LOG_IN = "Log in with `hf auth login`, or set HF_TOKEN."


@contextmanager
def explain_hub_errors(repo_id: str, failure: str) -> Iterator[None]:
    """Raise a failure of the Hub as `InputError`, in a message that begins with `failure`. Other errors pass."""
    try:
        yield
    except Exception as error:
        # Libraries wrap the client's errors in their own, and the innermost says the most.
        for cause in reversed(list(_causes(error))):
            if explanation := _explain(cause, repo_id):
                raise InputError(f"{failure}: {explanation}") from error
        raise


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _explain(error: BaseException, repo_id: str) -> str | None:
    match error:
        case errors.HFValidationError():
            return f"{repo_id!r} is not a Hub id. Write it as owner/name, in letters, digits, '-', '_' and '.'."
        case errors.OfflineModeIsEnabled():
            return "the Hub is switched off. Unset HF_HUB_OFFLINE, or use a local copy."
        case httpx.TransportError():
            return f"the Hub at {constants.ENDPOINT} cannot be reached ({error}). Check the connection and HF_ENDPOINT."
        case errors.LocalTokenNotFoundError():
            return f"there is no Hub token. {_LOG_IN}"
        case errors.GatedRepoError():
            return f"{repo_id} is gated. Ask for access on its page. {_LOG_IN}"
        case errors.RepositoryNotFoundError():
            return f"the Hub has no repository {repo_id} that you may see. Check the name. Is it private? {_LOG_IN}"
        case errors.RevisionNotFoundError():
            return f"{repo_id} has no such revision. Name one of its branches, tags or commits."
        case errors.RemoteEntryNotFoundError():
            return f"{repo_id} has no {error.response.url.path.rpartition('/')[2]}. Check the repository's name."
        case errors.HfHubHTTPError() if error.response.status_code == 401:
            return f"the Hub token is missing, wrong or expired. {_LOG_IN}"
        case errors.HfHubHTTPError() if error.response.status_code == 403:
            return f"your Hub token has no right to do that in {repo_id}. Check the owner, or use a token that has."
        case errors.HfHubHTTPError():
            reason = error.server_message or error.response.reason_phrase
            return f"the Hub answered {error.response.status_code} ({reason}). Mend that, or try again later."
        case errors.LocalEntryNotFoundError():
            return "it is not in the cache, and the Hub was not asked. Download it once while online."
    return None
