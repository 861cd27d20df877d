package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// value is a node together with where it stands.
type value struct {
	node   *yaml.Node // never an alias
	key    string
	path   string // such as caches.kittens.backend
	parent string // the path of the object that holds it
	line   int
	merges int // how many << keys lead to it
	origin origin
}

func (v value) child(key string, line int, node *yaml.Node) value {
	if node.Alias != nil {
		node = node.Alias
	}
	path := strings.TrimPrefix(v.path+"."+shown(key), ".")
	return value{node: node, key: key, path: path, parent: v.path, line: line}
}

// wrap places an error, if there is one, at v.
func (v value) wrap(err error) error {
	if err == nil {
		return nil
	}
	if v.path != "" {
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

var scalarTags = []string{"!!str", "!!int", "!!float", "!!bool"}

// text returns a single value with its variables expanded.
func (v value) text() (string, error) { return v.expanded(asText) }

func (v value) expanded(as usage) (string, error) {
	switch {
	case v.node.Kind != yaml.ScalarNode:
		return "", v.wrap(errors.New("want a single value, not a list or an object"))
	case isNull(v.node):
		return "", v.wrap(errors.New("it has no value"))
	case v.node.Style&yaml.TaggedStyle != 0 && !slices.Contains(scalarTags, v.node.Tag):
		return "", v.wrap(errors.New("quote a value that starts with an exclamation mark"))
	}
	text, err := expand(v.node.Value, as)
	return text, v.wrap(err)
}

// unset reports whether v is a ${NAME:-} that gives nothing, and so counts as not written.
func (v value) unset() bool { return v.node.Kind == yaml.ScalarNode && givesNothing(v.node.Value) }

// texts returns a list of single values, or one alone, less those that are unset.
func (v value) texts(as usage) ([]string, error) {
	items := []*yaml.Node{v.node}
	if v.node.Kind == yaml.SequenceNode {
		items = v.node.Content
	}
	var texts []string
	for _, item := range items {
		at := v.child("", item.Line, item)
		at.path = v.path
		if at.unset() {
			continue
		}
		text, err := at.expanded(as)
		if err != nil {
			return nil, err
		}
		texts = append(texts, text)
	}
	return texts, nil
}
