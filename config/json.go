package config

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Each pattern matches strings first, so that nothing inside one is touched.
const jsonString = `"(?:[^"\\\n]|\\.)*"`

var (
	commentOrVariable = regexp.MustCompile(jsonString + `|//.*|#.*|(?s:/\*.*?\*/)|` + maskedVariable)
	trailingComma     = regexp.MustCompile(jsonString + `|,\s*[}\]]`)
)

// parseJSON reads JSON as people write it: with comments, trailing commas and
// bare variables. The YAML parser would refuse some of its tabs and escapes.
func parseJSON(text string) (*yaml.Node, error) {
	text = commentOrVariable.ReplaceAllStringFunc(text, func(match string) string {
		switch match[0] {
		case '"':
			return match
		case '$':
			return `"` + match + `"`
		default:
			return " " + strings.Repeat("\n", strings.Count(match, "\n"))
		}
	})
	text = trailingComma.ReplaceAllStringFunc(text, func(match string) string { return strings.TrimPrefix(match, ",") })
	if strings.TrimSpace(text) == "" {
		return nil, errEmpty
	}
	err := json.Unmarshal([]byte(text), new(json.RawMessage))
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return nil, &lineError{lineAt(text, int(syntax.Offset)-1), fmt.Errorf("bad JSON: %w", syntax)}
	}
	r := &jsonReader{Decoder: json.NewDecoder(strings.NewReader(text)), text: text, line: 1}
	r.UseNumber()
	root := r.node()
	if isNull(root) {
		return nil, errEmpty
	}
	return root, nil
}

// jsonReader turns valid JSON into the nodes that YAML gives.
type jsonReader struct {
	*json.Decoder
	text         string
	line, offset int
}

func (r *jsonReader) node() *yaml.Node {
	token, _ := r.Token() // The text is valid.
	end := int(r.InputOffset())
	r.line += strings.Count(r.text[r.offset:end], "\n")
	r.offset = end
	node := &yaml.Node{Kind: yaml.ScalarNode, Line: r.line}
	switch token {
	case nil:
		node.Tag = "!!null"
		return node
	case json.Delim('{'):
		node.Kind = yaml.MappingNode
	case json.Delim('['):
		node.Kind = yaml.SequenceNode
	default:
		node.Value = fmt.Sprint(token)
		return node
	}
	for r.More() {
		node.Content = append(node.Content, r.node())
	}
	_, _ = r.Token() // The closing bracket.
	return node
}
