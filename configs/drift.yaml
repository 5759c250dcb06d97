# GPDH on a scanner panel with a row per purchase, whose tastes drift from month to month.
# Copy it beside your file, change the names, and run
#   hartjax check drift.yaml
#   hartjax fit drift.yaml --out runs/drift
data:
  layout: wide
  path: purchases.csv
  unit: household_id
  choice: choice                # the name of the brand that was bought
  alternatives: [m103, private, m1208, m2224]
  alternative: brand            # names the intercepts, as in brand[private]
  attributes: [price, feat, disp]   # finds price.m103, price.private and so on
  time: date
model:
  name: gpdh
  period: month
