# Times one fit in R. Usage: Rscript peers.R JOB FORMULA DATA.csv THREADS EFFECTS
# Prints the median warm time in seconds, and then the coefficients.
arguments <- commandArgs(trailingOnly = TRUE)
formula <- arguments[2]
data <- read.csv(arguments[3])
data$unit <- factor(data$unit)
data$instant <- data$time
data$time <- factor(data$time)

fit <- switch(arguments[1],
  lme4 = function(rows) {
    model <- as.formula(paste(formula, "+", arguments[5]))
    # Without the derivative checks after the fit, which ecops does not make either.
    control <- lme4::lmerControl(calc.derivs = FALSE)
    lme4::fixef(suppressWarnings(suppressMessages(lme4::lmer(model, rows, REML = FALSE, control = control))))
  },
  fixest = function(rows) {
    model <- as.formula(paste(formula, "|", arguments[5]))
    coef(fixest::feols(model, rows, cluster = ~unit, nthreads = as.integer(arguments[4]), notes = FALSE))
  },
  mmrm = function(rows) coef(mmrm::mmrm(as.formula(paste(formula, "+ us(time | unit)")), rows)),
  nlme = function(rows) {
    correlation <- nlme::corExp(form = ~ instant | unit)
    variance <- nlme::varExp(form = ~x1)
    nlme::fixef(nlme::lme(as.formula(formula), rows, ~ 1 | unit, correlation = correlation, weights = variance))
  },
  plm = function(rows) {
    coef(plm::plm(as.formula(formula), rows, index = c("unit", "time"), model = "random", effect = "twoways"))
  },
  pgmm = function(rows) {
    suppressMessages(library(plm))
    model <- pgmm(as.formula(formula), rows, index = c("unit", "time"), effect = "individual", model = "twosteps")
    summary(model, robust = TRUE)$coefficients[, 1]
  }
)

timed <- function() {
  start <- Sys.time()
  answer <<- fit(data)
  as.numeric(Sys.time() - start, units = "secs")
}

invisible(fit(droplevels(head(data, 2000))))
times <- timed()
while (sum(times) < 3 && length(times) < 300) times <- c(times, timed())
cat(format(c(median(times), answer), digits = 15), "\n")
