"""The names a config can give as `fusion.method`."""

from streamrul.errors import InputError, suggestion
from streamrul.fusion.base import Weigher
from streamrul.members.registry import import_object

METHODS = {
    "asset_evidence": "streamrul.fusion.asset_evidence:AssetEvidence",
    "similar_stages": "streamrul.fusion.similar_stages:SimilarStages",
    "equal": "streamrul.fusion.base:Equal",
    "nearest_patterns": "streamrul.fusion.nearest_patterns:NearestPatterns",
    "switching": "streamrul.fusion.switching:Switching",
    "nearest_lives": "streamrul.fusion.nearest_lives:NearestLives",
}


def resolve_method(method: str) -> type[Weigher]:
    if method not in METHODS:
        raise InputError(f"fusion.method: no method {method!r}; {suggestion(method, ['auto', *METHODS])}")
    weigher: type[Weigher] = import_object(METHODS[method])
    return weigher
