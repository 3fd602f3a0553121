# Writes categories.csv and categories_in_r.json, which test_categories_and_counts.py reads:
# Rscript categories_in_r.R, from this folder. The data are simulated.
suppressMessages({library(ordinal); library(nnet); library(pscl); library(emmeans)})
set.seed(1)
n <- 300
d <- data.frame(dose = round(rgamma(n, 2, 1.5), 2), z = round(rnorm(n), 2),
                arm = sample(c("a", "b", "c"), n, TRUE, c(3, 2, 2)),
                sex = sample(c("f", "m"), n, TRUE, c(2, 1)), hours = round(runif(n, 0.5, 2), 1))
signal <- 0.6 * d$dose + 0.3 * d$z + 0.7 * (d$arm == "b") - 0.5 * (d$sex == "m")
d$rating <- cut(signal + rlogis(n), c(-Inf, 0, 1, 2.2, Inf), labels = FALSE)
d$visits <- rnbinom(n, 4, mu = d$hours * exp(0.6 + signal / 2)) * rbinom(n, 1, plogis(0.8 - d$z))
write.csv(d, "categories.csv", row.names = FALSE, quote = FALSE)

numbers <- function(x) paste0("[", paste(sprintf("%.9g", x), collapse = ", "), "]")
lines <- c()
keep <- function(name, grid) {
  table <- summary(grid)
  estimate <- table[[attr(table, "estName")]]
  lines <<- c(lines, sprintf('"%s": {"estimate": %s, "se": %s}', name, numbers(estimate),
                             numbers(table$SE)))
}
doses <- list(dose = c(0.5, 2, 4))
d$rating <- factor(d$rating)
for (link in c("logit", "probit", "cloglog")) {
  fit <- clm(rating ~ dose + z + arm + sex, data = d, link = link)
  keep(link, emmeans(fit, ~ rating + dose, at = doses, mode = "prob"))
  keep(paste(link, "latent"), contrast(emmeans(fit, ~ arm), "revpairwise"))
  keep(paste(link, "by"), contrast(emmeans(fit, ~ arm | rating, mode = "prob"), "revpairwise"))
}
fit <- multinom(rating ~ dose + z + arm + sex, d, trace = FALSE, reltol = 1e-14, maxit = 1000)
keep("multinomial", emmeans(fit, ~ rating + dose, at = doses, mode = "prob"))
keep("multinomial by", contrast(emmeans(fit, ~ arm | rating, mode = "prob"), "revpairwise"))

# The gradient is taken of pscl's own predictions, at one point.
counts <- function(name, fit) {
  at <- data.frame(dose = doses$dose, z = 0.5, arm = "b", sex = "m", hours = 1)
  parts <- factor(rep(c("count", "zero"), lengths(fit$coefficients)))
  b <- coef(fit)
  covariance <- vcov(fit)
  mean_at <- function(b) {
    fit$coefficients <- split(b, parts)
    predict(fit, at)
  }
  gradient <- sapply(seq_along(b), function(j) {
    step <- 1e-6 * (seq_along(b) == j)
    (mean_at(b + step) - mean_at(b - step)) / 2e-6
  })
  se <- sqrt(rowSums(gradient %*% covariance * gradient))
  lines <<- c(lines, sprintf('"%s": {"estimate": %s, "se": %s}', name, numbers(mean_at(b)), numbers(se)))
}
counts("inflated poisson", zeroinfl(visits ~ dose + arm + offset(log(hours)) | z + sex + dose, d, reltol = 1e-14))
counts("inflated negbin", zeroinfl(visits ~ dose + arm | z + sex + dose, d, dist = "negbin", link = "probit", reltol = 1e-14))
counts("hurdle", hurdle(visits ~ dose + z + arm, d, zero.dist = "poisson", reltol = 1e-14))
keep("inflated means", emmeans(zeroinfl(visits ~ dose + arm | z + sex + dose, d, reltol = 1e-14), ~ arm))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "categories_in_r.json")
