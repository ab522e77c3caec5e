"""The mathematics and the model classes.

This folder is what travels to the Hub as a checkpoint's code. So it is flat, and imports only torch, transformers
and its own modules, in the form `from .module import name`.
"""

from transformers import AutoConfig, AutoModel, AutoModelForTimeSeriesPrediction

from .attention import AFAAttention
from .configuration_afa import AFAConfig
from .dynamics import Dynamics
from .functional import afa_attention
from .modeling_afa import AFAModel
from .modeling_estimation import AFAForStateEstimation
from .modeling_forecast import AFAForTimeSeriesPrediction

AutoConfig.register(AFAConfig.model_type, AFAConfig)
AutoModel.register(AFAConfig, (AFAModel, AFAForStateEstimation))  # a checkpoint's `architectures` chooses
AutoModelForTimeSeriesPrediction.register(AFAConfig, AFAForTimeSeriesPrediction)

__all__ = [
    "AFAAttention",
    "AFAConfig",
    "AFAForStateEstimation",
    "AFAForTimeSeriesPrediction",
    "AFAModel",
    "Dynamics",
    "afa_attention",
]
