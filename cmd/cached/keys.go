package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/cached/cached/backend"
)

// listing is the report of keys. It is filled for -json alone: for people, keys are printed as they come.
type listing struct {
	Cache string   `json:"cache"`
	Keys  []string `json:"keys"`
	Bytes [][]byte `json:"base64,omitzero"` // the keys that are not UTF-8, which a JSON string would alter
	outcome
}

func (r *listing) add(key string) {
	if utf8.ValidString(key) {
		r.Keys = append(r.Keys, key)
	} else {
		r.Bytes = append(r.Bytes, []byte(key))
	}
}

func (c *command) keys(ctx context.Context) (report, error) {
	t, err := c.open()
	if err != nil {
		return nil, err
	}
	defer t.close()
	if _, ok := t.backend.(backend.KeyLister); !ok {
		return nil, badInput(errors.New("memcached cannot list a cache's keys: " +
			"ask for a key that you know with inspect"))
	}
	var prefix string
	if len(c.operands) > 0 {
		prefix = c.operands[0]
	}
	r := &listing{Cache: t.name, Keys: []string{}}
	out := bufio.NewWriter(c.stdout)
	err = t.use(c.options(t), func(cache *cache) error {
		for key, err := range cache.Keys(ctx, prefix) {
			if err != nil {
				return fmt.Errorf("%s: the list is not complete: %w", t.server, err)
			}
			if c.json {
				r.add(key)
			} else if _, err := fmt.Fprintln(out, plainOrQuoted(key)); err != nil {
				return err
			}
		}
		return nil
	})
	flushErr := out.Flush()
	return r, cmp.Or(err, flushErr)
}

// plainOrQuoted quotes a key that could not be read back from a line as it is.
func plainOrQuoted(key string) string {
	quoted := strconv.Quote(key)
	if key == "" || strings.TrimSpace(key) != key || quoted != `"`+key+`"` {
		return quoted
	}
	return key
}
