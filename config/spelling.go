package config

import (
	"fmt"
	"slices"
	"strings"
)

var separators = strings.NewReplacer("_", "", "-", "", " ", "")

// fold makes freshFor, fresh_for and FreshFor one word.
func fold(word string) string { return separators.Replace(strings.ToLower(word)) }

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

// editDistance counts the bytes to insert, delete or replace to turn a into b.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
