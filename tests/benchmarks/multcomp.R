# The four problems in multcomp, on grids, with its default settings.
# Prints, for each: name, median CPU seconds, critical value.
suppressMessages(library(multcomp))
folder <- commandArgs(trailingOnly = TRUE)[1]
data <- function(name) read.csv(file.path(folder, paste0(name, ".csv")))
steps <- function(x, count) seq(min(x), max(x), length.out = count)

men <- data("blood_pressure_men")
infants <- data("infant_blood_pressure")
births <- subset(data("perinatal_mortality"), group == "black")
drugs <- transform(data("drug_stability"), batch = factor(batch))

batch_rows <- function(level) {
  model.matrix(~ years * batch, data.frame(years = steps(0:2, 10), batch = factor(level, 1:6)))
}
problems <- list(
  "straight line" = list(lm(sbp ~ age, men), cbind(1, steps(men$age, 50))),
  "infant box" = list(
    lm(sbp ~ birthweight + age, infants),
    cbind(1, as.matrix(expand.grid(steps(infants$birthweight, 10), steps(infants$age, 10))))
  ),
  "quartic" = list(
    lm(loglog_rate ~ poly(birthweight, 4, raw = TRUE), births),
    outer(steps(births$birthweight, 100), 0:4, "^")
  ),
  "six batches" = list(
    lm(content ~ years * batch, drugs),
    do.call(rbind, combn(6, 2, function(p) batch_rows(p[2]) - batch_rows(p[1]), simplify = FALSE))
  )
)
set.seed(1)
for (name in names(problems)) {
  runs <- replicate(3, {
    used <- system.time(limits <- confint(glht(problems[[name]][[1]], problems[[name]][[2]])))
    c(used[["user.self"]] + used[["sys.self"]], attr(limits$confint, "calpha"))
  })
  cat(name, median(runs[1, ]), median(runs[2, ]), sep = "\t")
  cat("\n")
}
