package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// value is a node together with where it stands.
type value struct {
	node   *yaml.Node // never an alias
	key    string
	path   string // such as caches.kittens.backend
	line   int
	merges int // how many << keys lead to it
}

// maxMerges bounds << within <<, since each level copies all the keys below it.
const maxMerges = 16

func (v value) child(key string, line int, node *yaml.Node) value {
	if node.Alias != nil {
		node = node.Alias
	}
	return value{node: node, key: key, path: strings.TrimPrefix(v.path+"."+shown(key), "."), line: line}
}

// wrap places an error, if there is one, at v.
func (v value) wrap(err error) error {
	if err == nil {
		return nil
	} else if v.path != "" {
		err = fmt.Errorf("%s: %w", v.path, err)
	}
	return &lineError{v.line, err}
}

// shown returns text for an error, without anything that may be a password.
func shown(text string) string {
	if i := strings.IndexAny(text, ":@="); i >= 0 {
		text = text[:i+1] + "…"
	}
	if runes := []rune(text); len(runes) > 60 {
		return string(runes[:60]) + "…"
	}
	return text
}

// text returns a single value with its variables expanded.
func (v value) text() (string, error) { return v.expanded(false) }

func (v value) expanded(isURL bool) (string, error) {
	switch {
	case v.node.Kind != yaml.ScalarNode:
		return "", v.wrap(errors.New("want a single value, not a list or an object"))
	case isNull(v.node):
		return "", v.wrap(errors.New("it has no value"))
	case v.node.Style&yaml.TaggedStyle != 0 && !slices.Contains([]string{"!!str", "!!int", "!!float", "!!bool"}, v.node.Tag):
		return "", v.wrap(errors.New("quote a value that starts with an exclamation mark"))
	}
	text, err := expand(v.node.Value, isURL)
	return text, v.wrap(err)
}

// texts returns a list of single values, or one alone.
func (v value) texts() ([]string, error) {
	items := []*yaml.Node{v.node}
	if v.node.Kind == yaml.SequenceNode {
		items = v.node.Content
	}
	var texts []string
	for _, item := range items {
		at := v.child("", item.Line, item)
		at.path = v.path
		text, err := at.text()
		if err != nil {
			return nil, err
		}
		texts = append(texts, text)
	}
	return texts, nil
}

// entries returns an object's entries, with those of its << keys that it does
// not override. Keys are the same if identity says so. Null is an empty object.
func (v value) entries(identity func(key string) string) ([]value, error) {
	if v.node.Kind != yaml.MappingNode && !isNull(v.node) {
		return nil, v.wrap(errors.New("want an object of keys and values"))
	}
	var own, merged []value
	lines := map[string]int{}
	for pair := range slices.Chunk(v.node.Content, 2) {
		if pair[0].Tag == "!!merge" {
			if first, repeated := lines["<<"]; repeated {
				return nil, v.child("<<", pair[0].Line, pair[1]).repeats(first)
			}
			lines["<<"] = pair[0].Line
			more, err := v.merge(pair[1], identity)
			if err != nil {
				return nil, err
			}
			merged = append(merged, more...)
			continue
		}
		key, err := v.child("(key)", pair[0].Line, pair[0]).text()
		if err != nil {
			return nil, err
		}
		entry := v.child(strings.TrimSpace(key), pair[0].Line, pair[1])
		if first, repeated := lines[identity(entry.key)]; repeated {
			return nil, entry.repeats(first)
		}
		own, lines[identity(entry.key)] = append(own, entry), entry.line
	}
	for _, entry := range merged {
		if _, overridden := lines[identity(entry.key)]; !overridden {
			own, lines[identity(entry.key)] = append(own, entry), entry.line
		}
	}
	return own, nil
}

func (v value) repeats(first int) error {
	return v.wrap(fmt.Errorf("repeated key: it is also on line %d", first))
}

func (v value) merge(from *yaml.Node, identity func(string) string) (merged []value, _ error) {
	if v.merges == maxMerges {
		return nil, v.wrap(fmt.Errorf("its << keys are nested over %d deep", maxMerges))
	}
	sources := []*yaml.Node{from}
	if from.Kind == yaml.SequenceNode {
		sources = from.Content
	}
	for _, node := range sources {
		source := v.child("", node.Line, node)
		source.path, source.merges = v.path, v.merges+1
		entries, err := source.entries(identity)
		if err != nil {
			return nil, err
		}
		merged = append(merged, entries...)
	}
	return merged, nil
}

// fields are the keys that an object may have, each with what reads its value.
type fields map[string]func(value) error

// read passes each entry of the object v to its field, however its key is spelled.
func (f fields) read(v value) error {
	entries, err := v.entries(fold)
	if err != nil {
		return err
	}
	names := slices.Sorted(maps.Keys(f))
	for _, entry := range entries {
		name, err := choose("key", entry.key, names)
		if err != nil && f["password"] != nil && isNull(entry.node) {
			// What looks like a key may be a piece of a password.
			entry.path, err = v.path, errors.New("an unknown key has no value: quote a value that has a comma")
		}
		if err != nil {
			return entry.wrap(err)
		}
		if err := f[name](entry); err != nil {
			return err
		}
	}
	return nil
}
