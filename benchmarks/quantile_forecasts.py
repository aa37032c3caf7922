"""Cross-validated pinball loss of `QuantileRegressor` and its rivals, on real data."""

# Each has its R package and name, its response, and its predictors.
DATA = [
    ("datasets", "airquality", "Ozone", "Solar.R Wind Temp"),
    ("datasets", "quakes", "stations", "mag depth lat long"),
    ("texmex", "winter", "PM10", "O3 NO2 NO SO2"),
    ("texmex", "wavesurge", "surge", "wave"),
    ("AER", "CPS1985", "wage", "education experience age"),
    ("AER", "HousePrices", "price", "lotsize bedrooms bathrooms stories garage"),
    ("ISLR", "Hitters", "Salary", "Hits Walks Years CHits CRBI PutOuts"),
    (
        "modeldata",
        "concrete",
        "compressive_strength",
        "cement blast_furnace_slag water superplasticizer age",
    ),
]
