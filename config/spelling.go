package config

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

var (
	separators = strings.NewReplacer("_", "", "-", "", " ", "")
	digits     = regexp.MustCompile(`\d+`)
)

// fold makes freshFor, fresh_for and FreshFor one word.
func fold(word string) string { return separators.Replace(strings.ToLower(word)) }

// keyName is the same for all the spellings of one key.
func keyName(key string) string {
	switch {
	case isExtension(key):
		return key
	case fold(key) == "host":
		return "hosts"
	}
	return fold(key)
}

// isExtension reports whether key is one of the user's own, there to hold anchors.
func isExtension(key string) bool { return strings.HasPrefix(strings.ToLower(key), "x-") }

// choose returns the one of names that word spells, or an error with the nearest.
func choose(what, word string, names []string) (string, error) {
	if i := slices.IndexFunc(names, func(name string) bool { return fold(name) == fold(word) }); i >= 0 {
		return names[i], nil
	}
	word = shown(word)
	distance := func(name string) int { return editDistance(fold(name), fold(word)) }
	nearest := slices.MinFunc(names, func(a, b string) int { return distance(a) - distance(b) })
	if distance(nearest) <= max(len(nearest)/3, 2) {
		return "", fmt.Errorf("unknown %s %q: did you mean %q?", what, word, nearest)
	}
	return "", fmt.Errorf("unknown %s %q: want one of %s", what, word, strings.Join(names, ", "))
}

// lookalike returns the one of names that name may be a typo for: one edit in
// four letters, and two at most. Numbered names, as shard1 and shard2, are meant to differ.
func lookalike(name string, names []string) (nearest string, ok bool) {
	const maxEdits, maxLength = 2, 100
	asked := fold(name)
	least := maxEdits + 1
	for _, other := range names {
		listed := fold(other)
		longer := max(len(asked), len(listed))
		if longer > maxLength || differInNumbers(asked, listed) {
			continue
		}
		if edits := editDistance(asked, listed); edits < least && edits <= longer/4 {
			nearest, least = other, edits
		}
	}
	return nearest, least <= maxEdits
}

func differInNumbers(a, b string) bool {
	return a != b && digits.ReplaceAllString(a, "") == digits.ReplaceAllString(b, "")
}

// editDistance counts the bytes to insert, delete, replace or swap with the next, to turn a into b.
func editDistance(a, b string) int {
	older := make([]int, len(b)+1)
	old := make([]int, len(b)+1)
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		older, old, row = old, row, older
		row[0] = i + 1
		for j := range len(b) {
			row[j+1] = 1 + min(old[j], old[j+1], row[j])
			if a[i] == b[j] {
				row[j+1] = old[j]
			} else if i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j] {
				row[j+1] = min(row[j+1], older[j-1]+1)
			}
		}
	}
	return row[len(b)]
}
