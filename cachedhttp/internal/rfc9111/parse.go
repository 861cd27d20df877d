// Package rfc9111 is the arithmetic of an HTTP cache: RFC 9111 and its extensions 5861, 9213 and 9875,
// with the conditions and ranges of RFC 9110. It does no I/O, and reads no clock.
package rfc9111

import (
	"iter"
	"net/http"
	"strings"
	"time"
)

// maxSeconds is what any larger number of seconds counts as.
const maxSeconds = 1 << 31

// items yields the members of a list, trimmed. A comma in a quoted string separates nothing.
func items(lines []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, line := range lines {
			for line != "" {
				var item string
				item, line = cutUnquoted(line, ',')
				item = strings.Trim(item, " \t")
				if item != "" && !yield(item) {
					return
				}
			}
		}
	}
}

func cutUnquoted(text string, separator byte) (before, after string) {
	quoted := false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\' && quoted:
			i++
		case c == '"':
			quoted = !quoted
		case c == separator && !quoted:
			return text[:i], text[i+1:]
		}
	}
	return text, ""
}

// directives has the argument of each directive, or "", by its name in lower case.
type directives map[string]string

// parseDirectives reads a Cache-Control field. Of two directives with one name, the first counts.
func parseDirectives(lines []string) directives {
	if len(lines) == 0 {
		return nil
	}
	d := directives{}
	for item := range items(lines) {
		name, argument, _ := strings.Cut(item, "=")
		name = strings.ToLower(name)
		if unquoted, ok := parseString(argument); ok {
			argument = unquoted
		}
		if !d.has(name) {
			d[name] = argument
		}
	}
	return d
}

func (d directives) has(name string) bool {
	_, found := d[name]
	return found
}

// seconds returns a directive's argument, which is 0 if that is malformed.
func (d directives) seconds(name string) time.Duration {
	seconds, _ := parseSeconds(d[name])
	return seconds
}

func parseSeconds(text string) (time.Duration, bool) {
	n, ok := parseDigits(text, maxSeconds)
	return time.Duration(n) * time.Second, ok
}

// parseDigits reads a number with no sign. One that is over limit, which is far from overflowing, counts as that.
func parseDigits(text string, limit int64) (n int64, ok bool) {
	for _, c := range []byte(text) {
		if c < '0' || c > '9' {
			return 0, false
		}
		n = min(n*10+int64(c-'0'), limit)
	}
	return n, text != ""
}

// parseString reads a quoted string.
func parseString(text string) (string, bool) {
	if len(text) < 2 || text[0] != '"' {
		return "", false
	}
	var plain []byte
	for i := 1; i < len(text); i++ {
		if text[i] == '"' {
			return string(plain), i == len(text)-1
		}
		if text[i] == '\\' && i+1 < len(text) {
			i++
		}
		plain = append(plain, text[i])
	}
	return "", false
}

// dateLayouts are those of HTTP. Their names of days and months match in any case.
var dateLayouts = []string{http.TimeFormat, "Monday, 02-Jan-06 15:04:05 GMT", time.ANSIC}

// parseDate reads a field that has one date. Unlike net/http, it takes nothing that its layout would spell differently.
// now decides the century of a year with two digits.
func parseDate(lines []string, now time.Time) (time.Time, bool) {
	if len(lines) != 1 {
		return time.Time{}, false
	}
	text := strings.ToUpper(lines[0])
	for _, layout := range dateLayouts {
		t, err := time.Parse(layout, text)
		if err != nil || withoutDay(strings.ToUpper(t.Format(layout))) != withoutDay(text) {
			continue
		}
		if layout == dateLayouts[1] {
			latest := now.Year() + 50
			t = t.AddDate(latest-(latest-t.Year()%100)%100-t.Year(), 0, 0)
		}
		return t, true
	}
	return time.Time{}, false
}

// withoutDay leaves out the day of the week, which need not be the date's.
func withoutDay(date string) string { return strings.TrimLeft(date, "ABCDEFGHIJKLMNOPQRSTUVWXYZ") }
