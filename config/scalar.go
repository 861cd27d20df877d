package config

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/cached/cached/internal/dsn"
)

var (
	decimal      = regexp.MustCompile(`^[-+]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][-+]?\d+)?$`)
	durationPart = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)\s*(\pL+)\s*`)

	errNegative = errors.New("want zero or more")
)

// units are by their names without a plural s.
var units = map[string]time.Duration{
	"ns": time.Nanosecond, "us": time.Microsecond, "µs": time.Microsecond, "μs": time.Microsecond,
	"ms": time.Millisecond, "millisecond": time.Millisecond,
	"s": time.Second, "sec": time.Second, "second": time.Second,
	"m": time.Minute, "min": time.Minute, "minute": time.Minute,
	"h": time.Hour, "hr": time.Hour, "hour": time.Hour,
	"d": 24 * time.Hour, "day": 24 * time.Hour, "w": 7 * 24 * time.Hour, "week": 7 * 24 * time.Hour,
}

// into returns the field that parses a single value and stores it.
func into[T any](to *T, parse func(string) (T, error)) func(value) error {
	return func(v value) error {
		text, err := v.text()
		if err != nil {
			return err
		}
		if *to, err = parse(strings.TrimSpace(text)); err != nil {
			return v.wrap(fmt.Errorf("bad value %q: %w", shown(text), err))
		}
		return nil
	}
}

func notNegative[T int | time.Duration](parse func(string) (T, error)) func(string) (T, error) {
	return func(text string) (T, error) {
		n, err := parse(text)
		if err == nil && n < 0 {
			err = errNegative
		}
		return n, err
	}
}

func number(text string) (float64, bool) {
	n, err := strconv.ParseFloat(strings.ReplaceAll(text, "_", ""), 64)
	return n, err == nil && decimal.MatchString(text)
}

func integer(text string) (int, error) {
	n, ok := number(text)
	if !ok || n != math.Trunc(n) || math.Abs(n) > math.MaxInt32 {
		return 0, errors.New("want a whole number of up to 2147483647, with no commas")
	}
	return int(n), nil
}

func port(text string) (int, error) {
	n, err := integer(text)
	if err != nil || n < 1 || n > math.MaxUint16 {
		return 0, errors.New("want a port from 1 to 65535")
	}
	return n, nil
}

// size returns a size as a URL takes it, or "" for zero.
func size(text string) (string, error) {
	n, ok := number(text)
	if ok && n == 0 {
		return "", nil
	}
	if ok && n == math.Trunc(n) && !strings.Contains(text, ".") {
		text = strconv.FormatFloat(n, 'f', 0, 64)
	}
	if _, ok := dsn.ParseBytes(text); !ok {
		return "", errors.New("want " + dsn.WantBytes)
	}
	return strings.ReplaceAll(text, " ", ""), nil
}

func share(text string) (float64, error) {
	n, ok := number(text)
	if !ok || n < 0 || n > 1 {
		return 0, errors.New("want a share from 0 to 1, such as 0.1")
	}
	return n, nil
}

func boolean(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, errors.New("want true or false")
}

// duration returns a parser to which a bare number counts in the unit bare.
func duration(bare time.Duration) func(string) (time.Duration, error) {
	return func(text string) (time.Duration, error) {
		nanos, ok := number(text)
		nanos *= float64(bare)
		if !ok {
			nanos, ok = sumOfUnits(text)
		}
		if !ok || math.Abs(nanos) >= math.MaxInt64 {
			return 0, errors.New("want a duration of under 292 years, such as 250ms, 30s, 1h30m or 1d")
		}
		if d := time.Duration(math.Round(nanos)); d != 0 {
			return d, nil
		}
		// Zero has a meaning of its own, so nothing else rounds to it.
		return time.Duration(cmp.Compare(nanos, 0)), nil
	}
}

func sumOfUnits(text string) (nanos float64, ok bool) {
	text, negative := strings.CutPrefix(text, "-")
	for text != "" {
		part := durationPart.FindStringSubmatch(text)
		if part == nil || part[2] == "M" { // To many that is a month.
			return 0, false
		}
		name := strings.ToLower(part[2])
		unit := cmp.Or(units[name], units[strings.TrimSuffix(name, "s")])
		n, _ := number(part[1])
		nanos += n * float64(unit)
		text = text[len(part[0]):]
		ok = unit != 0
		if !ok {
			return 0, false
		}
	}
	if negative {
		return -nanos, ok
	}
	return nanos, ok
}
