package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/cached/cached/codec"
)

// checked is the report of check.
type checked struct {
	File   string    `json:"file"`
	Caches []summary `json:"caches"`
	outcome
}

type summary struct {
	Name     string `json:"name"`
	Backend  string `json:"backend"`
	Codec    string `json:"codec"`
	FreshFor string `json:"freshFor,omitzero"`
	Expire   string `json:"expire,omitzero"`

	Mode       string  `json:"mode"`
	Prefix     string  `json:"prefix,omitzero"`
	Group      string  `json:"group,omitzero"`
	ReplicaLag string  `json:"replicaLag,omitzero"`
	Audit      float64 `json:"audit,omitzero"`
}

func (c *command) check(context.Context) (report, error) {
	sections, err := c.sections()
	if err != nil {
		return nil, err
	}
	r := &checked{File: c.file}
	for _, s := range sections {
		// New has rules of its own. The file's URLs have been checked, and without one it dials nothing.
		offline := s.service
		offline.URL = ""
		if err := s.use(offline, func(*cache) error { return nil }); err != nil {
			return nil, err
		}
		r.Caches = append(r.Caches, summary{
			Name:       s.name,
			Backend:    withoutSecrets(s.service.URL),
			Codec:      cmp.Or(s.service.Codec, codec.JSON).Name(),
			FreshFor:   unlessZero(s.service.FreshFor),
			Expire:     unlessZero(s.service.Expire),
			Mode:       s.service.Mode.String(),
			Prefix:     s.service.Prefix,
			Group:      s.service.Group,
			ReplicaLag: unlessZero(s.service.ReplicaLag),
			Audit:      s.service.Audit,
		})
	}
	return r, nil
}

func unlessZero(d time.Duration) string {
	if d == 0 {
		return ""
	}
	return d.String()
}

func (r *checked) lines() []string {
	rows := [][]string{{"cache", "backend", "codec", "fresh for", "expire", "mode", "group", "replica lag", "audit"}}
	prefixed := slices.ContainsFunc(r.Caches, func(s summary) bool { return s.Prefix != "" })
	if prefixed {
		rows[0] = append(rows[0], "prefix")
	}
	for _, s := range r.Caches {
		row := []string{
			label(s.Name), s.Backend, s.Codec, cmp.Or(s.FreshFor, "always"), cmp.Or(s.Expire, "never"),
			s.Mode, cmp.Or(s.Group, "none"), cmp.Or(s.ReplicaLag, "none"), fmt.Sprint(s.Audit),
		}
		if prefixed {
			row = append(row, fmt.Sprintf("%q", s.Prefix))
		}
		rows = append(rows, row)
	}
	return append([]string{r.File + " is valid"}, table(rows)...)
}
