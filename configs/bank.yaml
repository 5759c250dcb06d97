# HART on the credit card study of Allenby and Ginter (1995), as in section 5 of Wiemann (2025).
# The data comes with the R package bayesm, and is looked for in R's libraries. Or name its file:
#   hartjax fit configs/bank.yaml data.path=bank.rda --out runs/bank
data:
  layout: bayesm
  name: bank
model:
  name: hart
  num_trees: 200
fit:
  seed: 0
