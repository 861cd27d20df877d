package main

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/wire"
)

// value is the report of get. It has Value if the codec is JSON, and otherwise Text and Bytes.
type value struct {
	Cache string            `json:"cache"`
	Key   string            `json:"key"`
	State cached.EntryState `json:"state"`
	Codec string            `json:"codec,omitzero"`
	Value json.RawMessage   `json:"value,omitzero"`
	Text  string            `json:"text,omitzero"`
	Bytes []byte            `json:"base64,omitzero"`
	outcome
}

func (c *command) get(ctx context.Context) (report, error) {
	key := c.operands[0]
	e, err := c.lookUp(ctx, key)
	if err != nil {
		return nil, err
	}
	r := &value{Cache: c.name, Key: key, State: e.State, Codec: e.Codec}
	if e.State != cached.EntryFresh && e.State != cached.EntryStale {
		return r, exitError{fmt.Errorf("no value for %q: %s: %s", key, e.State, reasons[e.State]), exitMiss}
	}
	data, err := e.stored.Plain()
	if err != nil {
		return nil, err
	}
	if e.Codec == wire.JSON {
		r.Value = data
	} else {
		r.Text = describe(e.Codec, data)
		r.Bytes = append([]byte{}, data...)
	}
	return r, nil
}

func (r *value) lines() []string {
	switch {
	case r.Value != nil:
		return indented(r.Value)
	case r.Bytes != nil:
		return []string{r.Text}
	}
	return nil
}
