"""The public classes. Importing them from here registers them with the Auto classes of Transformers."""

from transformers import AutoConfig, AutoModel, AutoModelForTimeSeriesPrediction

from .attention.dynamics import Dynamics
from .attention.functional import afa_attention
from .attention.layer import AFAAttention
from .configuration_afa import AFAConfig
from .modeling_afa import AFAModel
from .modeling_denoising import AFAForDenoising
from .modeling_estimation import AFAForStateEstimation
from .modeling_forecast import AFAForTimeSeriesPrediction

AutoConfig.register(AFAConfig.model_type, AFAConfig)
# A checkpoint's `architectures` chooses among these.
AutoModel.register(AFAConfig, (AFAModel, AFAForStateEstimation, AFAForDenoising))
AutoModelForTimeSeriesPrediction.register(AFAConfig, AFAForTimeSeriesPrediction)

__all__ = [
    "AFAAttention",
    "AFAConfig",
    "AFAForDenoising",
    "AFAForStateEstimation",
    "AFAForTimeSeriesPrediction",
    "AFAModel",
    "Dynamics",
    "afa_attention",
]
