package load

import (
	"context"
	"slices"
	"strings"
	"sync"
)

type overridesKey struct{}

// overrides collects what a producer asks for its result.
type overrides struct {
	mu    sync.Mutex
	edits []func(*Settings) error
}

// Override has edit change the settings for the result of the producer whose context is ctx, if there is one.
func Override(ctx context.Context, edit func(*Settings) error) {
	if o, ok := ctx.Value(overridesKey{}).(*overrides); ok {
		o.mu.Lock()
		defer o.mu.Unlock()
		o.edits = append(o.edits, edit)
	}
}

// applyTo returns s with the edits, or with NoStore if one of them is bad.
func (o *overrides) applyTo(s Settings) (Settings, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.edits) == 0 {
		return s, nil
	}
	edited := s
	for _, edit := range o.edits {
		if err := edit(&edited); err != nil {
			s.NoStore = true
			return s, err
		}
	}
	return edited, nil
}

// Distinct returns copies of the strings of the lists, sorted and without repeats.
func Distinct(lists ...[]string) []string {
	all := slices.Concat(lists...)
	slices.Sort(all)
	all = slices.Compact(all)
	for i, s := range all {
		all[i] = strings.Clone(s)
	}
	return all
}
