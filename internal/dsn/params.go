package dsn

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
)

// take removes a parameter and parses it; want says what a good value is.
func take[T any](u *URL, name string, fallback T, want string, parse func(string) (T, bool)) T {
	values, ok := u.Params[name]
	if !ok {
		return fallback
	}
	delete(u.Params, name)
	value, ok := parse(values[0])
	switch {
	case u.err != nil:
	case len(values) > 1:
		u.err = fmt.Errorf("parameter %s is given %d times", name, len(values))
	case !ok:
		u.err = fmt.Errorf("parameter %s is %q: want %s", name, values[0], want)
	}
	return value
}

// Text takes a parameter, or returns "" if it is absent.
func (u *URL) Text(name string) string {
	return take(u, name, "", "a value", func(s string) (string, bool) { return s, s != "" })
}

// Choice takes a parameter that is one of choices, of which the first is the default.
func (u *URL) Choice(name string, choices ...string) string {
	return take(u, name, choices[0], strings.Join(choices, " or "), func(s string) (string, bool) {
		return s, slices.Contains(choices, s)
	})
}

// Bool takes a parameter that is false by default.
func (u *URL) Bool(name string) bool {
	return take(u, name, false, "true or false", func(s string) (bool, bool) {
		b, err := strconv.ParseBool(s)
		return b, err == nil
	})
}

// Count takes a parameter that is a positive whole number.
func (u *URL) Count(name string, fallback int) int {
	return take(u, name, fallback, "a whole number above 0", func(s string) (int, bool) {
		n, err := strconv.Atoi(s)
		return n, err == nil && n > 0
	})
}

// Duration takes a parameter that is a positive duration.
func (u *URL) Duration(name string, fallback time.Duration) time.Duration {
	return take(u, name, fallback, "a duration above 0, such as 30s", func(s string) (time.Duration, bool) {
		d, err := time.ParseDuration(s)
		return d, err == nil && d > 0
	})
}

// NoMoreParams fails if a parameter was not taken; known lists the valid ones.
func (u *URL) NoMoreParams(known string) error {
	if len(u.Params) == 0 {
		return nil
	}
	first := slices.Min(slices.Collect(maps.Keys(u.Params)))
	return fmt.Errorf("unknown parameter %q: %s:// takes %s", first, u.Scheme, known)
}
