from dlm_wm.embed.logits import logits_of as logits_of
from dlm_wm.embed.tables import PADDING as PADDING
