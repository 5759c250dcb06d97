# A start for your own study. Copy it beside your files, change the names, and run
#   hartjax check long_table.yaml
#   hartjax fit long_table.yaml --out runs/first
data:
  layout: long                  # a row for each alternative of each task
  path: choices.csv             # relative to this file
  characteristics: people.csv   # a row for each unit; leave it out if you have none
  unit: id
  task: task
  choice: chosen                # 1 on the chosen row
  attributes: [brand, price, feature]
model:
  name: hart
fit:
  seed: 0
  num_chains: 4
  num_warmup: 500
  num_samples: 1000
