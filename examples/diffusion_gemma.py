"""diffusers' DiffusionGemmaPipeline, which needs transformers 5.16 to 5.20.

Give a model, such as google/diffusiongemma-26B-A4B-it, or a tiny one with random weights writes marked nonsense.
"""

import sys

from diffusers import BlockRefinementScheduler, DiffusionGemmaPipeline
from transformers import AutoProcessor, AutoTokenizer, DiffusionGemmaConfig, DiffusionGemmaForBlockDiffusion

from dlm_wm import Watermark

if len(sys.argv) > 1:
    name = sys.argv[1]
    model = DiffusionGemmaForBlockDiffusion.from_pretrained(name, dtype="auto")
    processor = AutoProcessor.from_pretrained(name)
else:
    name = "FacebookAI/roberta-base"
    processor = AutoTokenizer.from_pretrained(name, chat_template="{{ messages[0].content }}")
    tiny = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 2, "vocab_size": len(processor)}
    experts = {"num_experts": 2, "top_k_experts": 1, "moe_intermediate_size": 16}
    vision = {"model_type": "gemma4_vision", "hidden_size": 48, "num_hidden_layers": 1}
    model = DiffusionGemmaForBlockDiffusion(
        DiffusionGemmaConfig(text_config=tiny | experts, vision_config=vision, canvas_length=32)
    )
pipe = DiffusionGemmaPipeline(model, BlockRefinementScheduler(), processor)

wm = Watermark.create(name)
pipe = wm.wrap(pipe, identity=0xC0FFEE)

text = pipe(prompt="Why is the sky blue?", gen_length=128, num_inference_steps=16).texts[0]
print(text, wm.detect(text).summary, sep="\n")
