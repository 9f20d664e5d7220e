# Writes the files beside this script: Rscript make.R. It needs the packages haven and bit64.
survey <- tibble::tibble(
  id = bit64::as.integer64(rep(c("9007199254740993", "9007199254740992", "7"), each = 2)),
  year = factor(rep(c(1991, 1990), 3), levels = c(1991, 1990)),
  interview = as.Date(rep(c("1991-01-01", "1990-01-01"), 3)),
  midnight = as.POSIXct(rep(c("1991-01-01", "1990-01-01"), 3), tz = "Europe/Berlin"),
  pay = haven::labelled_spss(c(21000, 20000, 999, 31000, 15000, 14000), c(refused = 999), na_values = 999),
  sex = haven::labelled(c(1L, 1L, 2L, 2L, NA, 1L), c(male = 1L, female = 2L)),
  town = factor(c("Århus", "Århus", "Odense", "Odense", NA, "Odense")),
  job = c("baker", NA, "smith", "smith", "clerk", "clerk"),
  kids = c(0L, NA, 2L, 2L, 1L, 1L),
  union = c(TRUE, FALSE, NA, TRUE, FALSE, FALSE),
  history = as.list(1:6)
)
prices <- data.frame(year = 1990:1991, index = c(1, 1.04))
helper <- function(x) x + 1
saveRDS(survey, "survey.rds")
saveRDS(survey, "survey-xz.rds", compress = "xz")
save(prices, survey, helper, file = "workspace.rda", compress = "bzip2")
saveRDS(1:3, "vector.rds")
