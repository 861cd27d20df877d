package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// maxMerges bounds << within <<, since each level copies all the keys below it.
const maxMerges = 16

// origin tells which of the objects merged by << an entry is written in. It is
// empty for an object's own entries, and the lesser of two overrides the greater.
type origin string

// within returns the origin of an entry that comes through the nth source of a <<.
func (o origin) within(n int) origin { return origin(fmt.Sprintf("%07d", n)) + o }

// below returns the origin of an entry inside o's value. If that entry is itself
// merged, it yields to o's neighbours, but not to what is merged beside them.
func (o origin) below(inner origin) origin {
	if inner == "" {
		return o
	}
	return o + "." + inner
}

// entries returns an object's entries, with those of its << keys that it does
// not override. Keys are the same if identity says so. Null is an empty object.
func (v value) entries(identity func(key string) string) ([]value, error) {
	if v.node.Kind != yaml.MappingNode && !isNull(v.node) && !v.unset() {
		return nil, v.wrap(errors.New("want an object of keys and values"))
	}
	var own, merged []value
	mergeLine := 0
	for pair := range slices.Chunk(v.node.Content, 2) {
		var err error
		if pair[0].Tag == "!!merge" {
			if mergeLine != 0 {
				return nil, v.child("<<", pair[0].Line, pair[1]).repeats(mergeLine)
			}
			mergeLine = pair[0].Line
			merged, err = v.merge(pair[1], identity)
		} else {
			var key string
			key, err = v.child("(key)", pair[0].Line, pair[0]).text()
			own = append(own, v.child(strings.TrimSpace(key), pair[0].Line, pair[1]))
		}
		if err != nil {
			return nil, err
		}
	}
	return strongest(append(own, merged...), identity)
}

// strongest keeps one entry for each key: one that is set, and of those the
// one that overrides the others. A key written twice in one object is an error.
func strongest(entries []value, identity func(key string) string) ([]value, error) {
	var kept []value
	places := map[string]int{}
	for _, entry := range entries {
		i, taken := places[identity(entry.key)]
		switch {
		case !taken:
			places[identity(entry.key)] = len(kept)
			kept = append(kept, entry)
		case entry.origin == kept[i].origin:
			return nil, entry.repeats(kept[i].line)
		case entry.unset():
		case kept[i].unset(), entry.origin < kept[i].origin:
			kept[i] = entry
		}
	}
	return kept, nil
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
	for n, node := range sources {
		source := v.child("", node.Line, node)
		source.path = v.path
		source.merges = v.merges + 1
		entries, err := source.entries(identity)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			entry.origin = entry.origin.within(n)
			merged = append(merged, entry)
		}
	}
	return merged, nil
}
