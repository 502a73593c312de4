# The README's figure.
# torchfasura plot --config configs/figure.yaml --overwrite
version: 1
results:
  - results/paper-figure.jsonl
  - results/learned-figure.jsonl
  - results/best-figure.jsonl
  - results/tuned-figure.jsonl
output: [docs/figure.png]
top: -5.5
