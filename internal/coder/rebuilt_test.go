package coder_test

import (
	"encoding/json"
	"math"
	"net/url"
	"strings"
	"testing"
)

// The types here are written by their fields, and read by a method.
type (
	figure interface{ area() int }
	square struct{ Side int }

	figures []figure

	drawing struct {
		Figure figure
		Note   any
		area   int
	}

	record struct {
		ID    float64
		Next  *record
		token string
	}
	// titled has the UnmarshalJSON of record, which knows no Title.
	titled struct {
		record
		Title string
	}
	// quote reads the form that another service sends.
	quote struct{ Cents int }

	currency string

	// wrapped has the method that most types have: it decodes its own fields.
	wrapped[T any] struct {
		ID    int
		Value T `db:"-"`
	}
)

func (s square) area() int { return s.Side * s.Side }

func (f *figures) UnmarshalJSON(data []byte) error {
	var squares []square
	err := json.Unmarshal(data, &squares)
	for _, s := range squares {
		*f = append(*f, s)
	}
	return err
}

func (d *drawing) UnmarshalJSON(data []byte) error {
	var stored struct {
		Figure square
		Note   int64
	}
	err := json.Unmarshal(data, &stored)
	*d = drawing{stored.Figure, stored.Note, stored.Figure.area()}
	return err
}

func (r *record) UnmarshalJSON(data []byte) error {
	type fields record
	return json.Unmarshal(data, (*fields)(r))
}

func (w *wrapped[T]) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, (*box[T])(w)) }

func (q *quote) UnmarshalJSON(data []byte) error {
	var sent struct{ Price struct{ Amount int } }
	err := json.Unmarshal(data, &sent)
	q.Cents = sent.Price.Amount
	return err
}

func (c *currency) UnmarshalText(text []byte) error {
	*c = currency(strings.ToUpper(string(text)))
	return nil
}

func TestWhatUnmarshalJSONRestoresIsKept(t *testing.T) {
	sketch := drawing{square{2}, int64(1<<53 + 1), 4}
	kept(t, jsons, sketch)
	kept(t, jsons, map[currency]currency{"EUR": "USD"})
	kept(t, jsons, map[string]drawing{"a": sketch})
	kept(t, jsons, box[figures]{1, figures{square{2}}})
	kept(t, jsons, &record{ID: 1, Next: &record{ID: 2}})
	comesBack(t, jsons, wrapped[json.Number]{ID: 1}, wrapped[json.Number]{1, "0"})
}

func TestWhatUnmarshalJSONLosesIsNoticed(t *testing.T) {
	refused(t, jsons, titled{record{ID: 1}, "Tom"})
	refused(t, jsons, currency("eur"))
	refused(t, jsons, map[currency]int{"eur": 1})
	refused(t, jsons, []quote{{500}})
	refused(t, jsons, drawing{Figure: &square{2}, Note: "text"})
	refused(t, jsons, record{ID: math.NaN()})
	refused(t, jsons, record{token: "secret"})
	warnsOnce(t, jsons, []record{{ID: 1, token: "a"}, {ID: 2, token: "b"}}, "record.token")
	refused(t, ourJSONs, wrapped[url.URL]{1, url.URL{Host: "site.test", User: url.User("tom")}})
	loop := &record{}
	loop.Next = loop
	refused(t, jsons, loop)
}
