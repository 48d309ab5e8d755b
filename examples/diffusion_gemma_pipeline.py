"""diffusers' DiffusionGemmaPipeline. With no arguments, a tiny model with random weights writes marked nonsense.

Install: pip install ".[gemma-pipeline]"

python examples/diffusion_gemma_pipeline.py google/diffusiongemma-26B-A4B-it
"""

import sys

import stand_in
from diffusers import BlockRefinementScheduler, DiffusionGemmaPipeline
from transformers import AutoProcessor, DiffusionGemmaForBlockDiffusion

from dlm_wm import Watermark

if len(sys.argv) > 1:
    name, steps = sys.argv[1], 48
    processor, model = AutoProcessor.from_pretrained(name), DiffusionGemmaForBlockDiffusion.from_pretrained(name)
else:
    name, steps, (processor, model) = stand_in.NAME, 2, stand_in.load_gemma()
pipe = DiffusionGemmaPipeline(model, BlockRefinementScheduler(), processor)

wm = Watermark.create(name)
pipe = wm.wrap(pipe, identity=0xC0FFEE)

text = pipe(prompt="Describe a walk through an old town.", gen_length=256, num_inference_steps=steps).texts[0]
print(text, wm.detect(text).summary, sep="\n")
