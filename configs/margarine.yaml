# The linear hierarchical logit on the margarine purchases of Allenby and Rossi (1991).
# The data comes with the R package bayesm, and is looked for in R's libraries. Or name its file:
#   hartjax fit configs/margarine.yaml data.path=margarine.rda --out runs/margarine
data:
  layout: bayesm
  name: margarine
model:
  name: linear_hb
fit:
  seed: 0
