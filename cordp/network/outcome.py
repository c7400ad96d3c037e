"""A finished study's results, as the hub keeps them, checked and turned into its figures."""

from contextlib import suppress
from dataclasses import replace

from cordp import kinds
from cordp.study import Study
from cordp_common.errors import EmptyRoundError, PrivacyError
from cordp_common.transport import wire
from cordp_common.transport.messages import Result
from cordp_common.transport.rpc import hub_pb2


def read_outcome(outcome: hub_pb2.Outcome, study: Study) -> tuple[Result, kinds.Kind]:
    """The latest stage's result, and the kind whose `report` and `answer` take it.

    `study` is the caller's own copy. Raises SessionError if the outcome is not of that study.
    """
    terms = wire.terms_from_wire(outcome.terms)
    try:
        kind = kinds.for_client(terms, study)
    except PrivacyError as error:
        raise wire.invalid("outcome", str(error)) from None
    if len(outcome.stages) != study.stages:
        raise wire.invalid("outcome", f"it has {len(outcome.stages)} stages, not {study.stages}")
    results = []
    for number, stage in enumerate(outcome.stages, 1):
        with suppress(EmptyRoundError):
            results.append(wire.checked_result(stage.header, bytearray(stage.data), number, terms))
    if not results:
        raise wire.invalid("outcome", "no stage has a result")
    *earlier, latest = (replace(result, counted=None) for result in results)
    return latest, kinds.after(kind, earlier)
