package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf16"
)

// report is a verb's result. Its fields are what -json prints.
type report interface {
	lines() []string // for people
	conclude(notes []string, err error)
}

// outcome is the part that every report has, and all there is to one of a verb that got nowhere.
type outcome struct {
	Notes []string `json:"notes,omitempty"`
	Error string   `json:"error,omitzero"`
}

func (*outcome) lines() []string { return nil }

func (o *outcome) conclude(notes []string, err error) {
	o.Notes = notes
	if err != nil {
		o.Error = errorText(err)
	}
}

// errorText is one line, without the prefix that the library shares with the command.
func errorText(err error) string {
	return strings.ReplaceAll(strings.ReplaceAll(err.Error(), `cached: "`, `"`), "\n", "; ")
}

// print writes the result to stdout, and notes and err to stderr. It returns err, or else its own.
func (c *command) print(stdout io.Writer, result report, err error) error {
	if result == nil {
		result = new(outcome)
	}
	var (
		lines    []string
		printErr error
	)
	if c.json {
		var text []byte
		result.conclude(c.notes, err)
		text, printErr = json.Marshal(result)
		lines = []string{string(text)}
	} else {
		lines = result.lines()
	}
	var out strings.Builder
	for _, line := range lines {
		out.WriteString(escape(line) + "\n")
	}
	if printErr == nil && out.Len() > 0 {
		_, printErr = io.WriteString(stdout, out.String())
	}
	c.sayNotes()
	if err == nil {
		err = printErr
	}
	if err != nil {
		c.say("cached: " + errorText(err))
	}
	return err
}

func (c *command) sayNotes() {
	for ; c.said < len(c.notes); c.said++ {
		c.say("note: " + c.notes[c.said])
	}
}

func (c *command) say(line string) {
	_, _ = fmt.Fprintln(c.stderr, escape(line)) // There is nowhere to report its failure.
}

// escape replaces what a terminal would obey or hide. It uses JSON's escapes, so a line of JSON keeps its meaning.
func escape(line string) string {
	var safe strings.Builder
	for _, r := range line {
		if unicode.IsPrint(r) {
			safe.WriteRune(r) // A byte that is not UTF-8 has become U+FFFD.
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&safe, `\u%04x`, unit)
		}
	}
	return safe.String()
}

func table(rows [][]string) []string {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i, cell := range row {
			row[i] = escape(cell)
		}
		_, _ = fmt.Fprintln(w, strings.Join(row, "\t")) // A Builder takes everything.
	}
	_ = w.Flush()
	return strings.Split(strings.TrimSuffix(text.String(), "\n"), "\n")
}
