package rfc9111

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
)

// A structured field (RFC 9651) that has any mistake is ignored whole.

const (
	keyPattern  = `[a-z*][a-z0-9_.*-]*`
	numberItem  = `-?\d{1,15}|-?\d{1,12}\.\d{1,3}`
	stringItem  = `"(?:[ !#-\[\]-~]|\\["\\])*"`
	tokenItem   = `[A-Za-z*][\w!#$%&'*+.^` + "`" + `|~:/-]*`
	otherItem   = `:[A-Za-z0-9+/=]*:|\?[01]|@-?\d{1,15}` // bytes, a boolean or a date
	bareItem    = `(?:` + numberItem + `|` + stringItem + `|` + tokenItem + `|` + otherItem + `)`
	parameters  = `(?:; *` + keyPattern + `(?:=` + bareItem + `)?)*`
	innerList   = `\( *(?:` + bareItem + parameters + `(?: +` + bareItem + parameters + `)* *)?\)`
	itemOrInner = `(` + bareItem + `|` + innerList + `)`
)

var (
	dictionaryMember = regexp.MustCompile(`^(` + keyPattern + `)(?:=` + itemOrInner + `)?` + parameters + `$`)
	listMember       = regexp.MustCompile(`^` + itemOrInner + parameters + `$`)

	inSeconds = []string{"max-age", "s-maxage", "stale-while-revalidate", "stale-if-error"}
)

// parseTargeted reads a CDN-Cache-Control field. It returns nil if that is missing, empty or malformed.
func parseTargeted(lines []string) (d directives) {
	for item := range items(lines) {
		match := dictionaryMember.FindStringSubmatch(item)
		if match == nil {
			return nil
		}
		name, value := match[1], match[2]
		if _, isNumber := parseSeconds(value); !isNumber && slices.Contains(inSeconds, name) {
			return nil
		}
		if d == nil {
			d = directives{}
		}
		d[name] = value
		if value == "?0" {
			delete(d, name)
		}
	}
	return d
}

// TargetsCaches reports whether header has a CDN-Cache-Control that names a lifetime,
// and so replaces its Cache-Control.
func TargetsCaches(header http.Header) bool {
	return parseTargeted(header["Cdn-Cache-Control"]).has("max-age")
}

// Groups returns the strings of a Cache-Groups or a Cache-Group-Invalidation field.
func Groups(lines []string) (groups []string) {
	for item := range items(lines) {
		match := listMember.FindStringSubmatch(item)
		if match == nil {
			return nil
		}
		if group, ok := parseString(match[1]); ok {
			groups = append(groups, group)
		}
	}
	return groups
}

// Identifier returns name as the first item of a Cache-Status member.
func Identifier(name string) string {
	if match := listMember.FindStringSubmatch(name); match != nil && match[1] == name && isLetter(name[0]) {
		return name
	}
	printable := strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' || r == '"' || r == '\\' {
			return '_'
		}
		return r
	}, name)
	return `"` + printable + `"`
}

func isLetter(c byte) bool { return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') }
