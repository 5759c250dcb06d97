# The three models that Wiemann (2025) compares on the bank data: linear, HART and Dirichlet HART.
# Each is fitted five times, and predicts the fifth of the respondents that it has not seen.
#   hartjax sweep configs/bank_sweep.yaml --out runs/bank_sweep
# Add data.path=bank.rda if bayesm is not installed, and --slurm on a cluster.
data:
  layout: bayesm
  name: bank
holdout:
  num_folds: 5
sweep:
  model:
    - {name: linear_hb}
    - {name: hart}
    - {name: hart, sparse: true}
  holdout.fold: [0, 1, 2, 3, 4]
slurm:
  minutes: 30
  cpus: 4
  memory_gb: 4
