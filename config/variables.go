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
	atHost          = regexp.MustCompile(`(://|[@,])$`)
	inParameter     = regexp.MustCompile(`[?&]\w+=[^&]*$`)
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

// expand replaces ${VAR} and ${VAR:-default}. $${ stands for ${.
// In a URL's user, password or parameter, a variable's value is percent-encoded.
func expand(text string, isURL bool) (string, error) {
	text = unmask(text)
	var out strings.Builder
	done, references := 0, reference.FindAllStringSubmatchIndex(text, maxVariables+1)
	if len(references) > maxVariables {
		return "", fmt.Errorf("the value has over %d variables", maxVariables)
	}
	for _, at := range references {
		out.WriteString(text[done:at[0]])
		if done = at[1]; text[at[0]:done] == "$${" {
			out.WriteString("${")
			continue
		} else if at[2] < 0 {
			return "", errors.New("bad variable: want ${NAME} or ${NAME:-default}, or $${ for a plain ${")
		}
		name := text[at[2]:at[3]]
		value, set := os.LookupEnv(name)
		switch {
		case value == "" && at[4] >= 0:
			value = text[at[4]+len(":-") : at[5]]
		case !set:
			return "", fmt.Errorf("variable %s is not set", name)
		case isURL && isURLData(text[:at[0]], text[done:]):
			value = escapeAllBut(":", value)
		case isURL && value == "" && atHost.MatchString(text[:at[0]]):
			return "", fmt.Errorf("variable %s is empty, where a host should be", name)
		}
		if out.WriteString(value); out.Len() > maxFile {
			return "", errors.New("its variables make the value larger than 1 MiB")
		}
	}
	return out.String() + text[done:], nil
}

func isURLData(before, after string) bool {
	return inParameter.MatchString(before) || (inUserInfo.MatchString(before) && strings.Contains(after, "@"))
}
