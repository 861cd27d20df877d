package config

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
)

// Variables are expanded in values that have been parsed, so what one holds is
// never syntax. Their own punctuation is hidden from the parser as noncharacters,
// or one could not stand unquoted between braces.
const (
	punctuation    = "{}[],:# "
	firstMask      = '\uFDD0'
	maskedVariable = "\\$\uFDD0[^\uFDD1\"]*\uFDD1"
)

// maxVariables bounds those in one value.
const maxVariables = 32

var (
	writtenVariable = regexp.MustCompile(`\$\{\w[^{}\n]*\}`)
	reference       = regexp.MustCompile(`\$\$\{|\$\{([A-Za-z_]\w*)(:-[^{}]*)?\}|\$\{`)
	inUserInfo      = regexp.MustCompile(`://[^/@]*$`)
	inParameter     = regexp.MustCompile(`[?&]\w+=[^&]*$`)

	onlyOptional      = regexp.MustCompile(`^(\$\{[A-Za-z_]\w*:-\})+$`)
	optionalParameter = regexp.MustCompile(`\w+=\$\{[A-Za-z_]\w*:-\}(&|$)`)

	beforeHost = regexp.MustCompile(`(://|[@,])[\s\[]*$`)
	beforePort = regexp.MustCompile(`^[\s\]]*:`)
	afterHost  = regexp.MustCompile(`^\s*([,/?]|$)`)
)

// usage is what a value is for, which decides what its variables may do.
type usage int

const (
	asText usage = iota
	asHosts
	asURL
)

func maskVariables(text string) string {
	return writtenVariable.ReplaceAllStringFunc(text, func(variable string) string {
		return strings.Map(func(r rune) rune {
			if i := strings.IndexRune(punctuation, r); i >= 0 {
				return firstMask + rune(i) //nolint:gosec // Below 8.
			}
			return r
		}, variable)
	})
}

func unmask(text string) string {
	return strings.Map(func(r rune) rune {
		if i := int(r - firstMask); i >= 0 && i < len(punctuation) {
			return rune(punctuation[i])
		}
		return r
	}, text)
}

// givesNothing reports whether text is only ${NAME:-}, with the variable unset or empty.
func givesNothing(text string) bool {
	if !strings.HasPrefix(text, "$") || !onlyOptional.MatchString(unmask(text)) {
		return false
	}
	expanded, err := expand(text, asText)
	return err == nil && expanded == ""
}

// dropUnsetParameters removes each name=${NAME:-} of a URL that gives nothing.
func dropUnsetParameters(url string) string {
	kept := optionalParameter.ReplaceAllStringFunc(url, func(parameter string) string {
		if _, text, _ := strings.Cut(strings.TrimSuffix(parameter, "&"), "="); givesNothing(text) {
			return ""
		}
		return parameter
	})
	if kept != url {
		kept = strings.TrimRight(kept, "?&")
	}
	return kept
}

// expand replaces ${VAR} and ${VAR:-default}. $${ stands for ${.
// In a URL's user, password or parameter, a variable's value is percent-encoded.
func expand(text string, as usage) (string, error) {
	text = unmask(text)
	if !strings.Contains(text, "${") {
		return text, nil
	}
	if as == asURL {
		text = dropUnsetParameters(text)
	}
	var (
		out    strings.Builder
		blanks []blank
	)
	done := 0
	references := reference.FindAllStringSubmatchIndex(text, maxVariables+1)
	if len(references) > maxVariables {
		return "", fmt.Errorf("the value has over %d variables", maxVariables)
	}
	for _, at := range references {
		out.WriteString(text[done:at[0]])
		done = at[1]
		if text[at[0]:done] == "$${" {
			out.WriteString("${")
			continue
		}
		if at[2] < 0 {
			return "", errors.New("bad variable: want ${NAME} or ${NAME:-default}, or $${ for a plain ${")
		}
		name, hasDefault := text[at[2]:at[3]], at[4] >= 0
		isData := as == asURL && isURLData(text[:at[0]], text[done:])
		value, set := os.LookupEnv(name)
		switch {
		case value == "" && hasDefault:
			value = text[at[4]+len(":-") : at[5]]
		case !set:
			return "", fmt.Errorf("variable %s is not set", name)
		case isData:
			value = escapeAllBut(":", value)
		}
		if as != asText && !isData && strings.TrimSpace(value) == "" {
			blanks = append(blanks, blank{name, out.Len(), hasDefault})
		}
		out.WriteString(value)
		if out.Len() > maxFile {
			return "", errors.New("its variables make the value larger than 1 MiB")
		}
	}
	text = out.String() + text[done:]
	for _, b := range blanks {
		if b.isHost(text, as) {
			return "", fmt.Errorf("variable %s is empty, where a host should be", b.name)
		}
	}
	return text, nil
}

// blank is a variable that gave nothing, at an offset in the expanded text.
type blank struct {
	name       string
	offset     int
	hasDefault bool
}

// isHost reports whether b leaves a host with no name, which a backend would take for loopback.
// Only a default may leave out the whole address.
func (b blank) isHost(text string, as usage) bool {
	before, after := text[:b.offset], text[b.offset:]
	if as == asHosts {
		before = "," + before
	}
	if !beforeHost.MatchString(before) {
		return false
	}
	return beforePort.MatchString(after) || (!b.hasDefault && afterHost.MatchString(after))
}

func isURLData(before, after string) bool {
	return inParameter.MatchString(before) || (inUserInfo.MatchString(before) && strings.Contains(after, "@"))
}
