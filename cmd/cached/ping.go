package main

import (
	"context"
	"errors"
	"fmt"
)

// pinged is the report of ping.
type pinged struct {
	Caches []answer `json:"caches"`
	outcome
}

type answer struct {
	Name    string `json:"name"`
	Backend string `json:"backend"`
	OK      bool   `json:"ok"`
}

func (c *command) ping(ctx context.Context) (report, error) {
	sections, err := c.sections()
	if err != nil {
		return nil, err
	}
	if len(sections) > 1 {
		sections = sections[:len(sections)-1] // An ACL user may be refused the keys of a name that is made up.
	}
	var (
		r        pinged
		failures []error
	)
	for _, s := range sections {
		if len(sections) > 1 && errors.Is(checkNamesServer(s.service.URL), errNoServer) {
			c.note(fmt.Sprintf("%q has no server to ping.", s.name))
			continue
		}
		t, err := s.open()
		if err != nil {
			return nil, err
		}
		err = t.use(c.options(t), func(cache *cache) error { return cache.Ping(ctx) })
		t.close()
		r.Caches = append(r.Caches, answer{s.name, t.server, err == nil})
		failures = append(failures, err)
	}
	if r.Caches == nil {
		return nil, badInput(fmt.Errorf("the file %w", errNoServer))
	}
	return &r, errors.Join(failures...)
}

func (r *pinged) lines() []string {
	var rows [][]string
	for _, a := range r.Caches {
		row := []string{"ok", a.Backend}
		if !a.OK {
			row[0] = "failed"
		}
		if a.Name != "" {
			row = append(row, label(a.Name))
		}
		rows = append(rows, row)
	}
	return table(rows)
}
