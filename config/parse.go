package config

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// maxWeight bounds a document with its aliases expanded. A node weighs 16 and its text.
const maxWeight = 16 * maxFile

var (
	errEmpty = errors.New("the file is empty")

	yamlError     = regexp.MustCompile(`^yaml: (?:line (\d+): )?(.*)`)
	unknownAnchor = regexp.MustCompile(`unknown anchor '(.*)' referenced`)
)

// parse reads data as JSON if it is that or must be, and otherwise as YAML.
func parse(data []byte, mustBeJSON bool) (value, error) {
	text, err := textOf(data)
	if err != nil {
		return value{}, err
	}
	if strings.HasPrefix(strings.TrimSpace(text), "```") {
		line := lineAt(text, strings.Index(text, "```"))
		return value{}, &lineError{line, errors.New("this is a Markdown fence: remove the lines of ```")}
	}
	text = maskVariables(text)
	root, err := parseJSON(text)
	if err != nil && !mustBeJSON {
		root, err = parseYAML(text)
	}
	if err != nil {
		return value{}, err
	}
	if weigh(root, map[*yaml.Node]int{}) > maxWeight {
		return value{}, errors.New("its aliases make the document too large, or refer to themselves")
	}
	return value{node: root, line: root.Line}, nil
}

func parseYAML(text string) (*yaml.Node, error) {
	var root *yaml.Node
	decoder := yaml.NewDecoder(strings.NewReader(text))
	for {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF) && root == nil:
			return nil, errEmpty
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, placeYAMLError(text, err)
		case isNull(document.Content[0]):
		case root != nil:
			return nil, &lineError{document.Line, errors.New("a second document starts here: the file takes one")}
		default:
			root = document.Content[0]
		}
	}
}

func placeYAMLError(text string, err error) error {
	if anchor := unknownAnchor.FindStringSubmatch(err.Error()); anchor != nil {
		// The name is left out, since it may be a password that starts with a star.
		line := lineAt(text, strings.Index(text, "*"+anchor[1]))
		return &lineError{line, errors.New("an alias names no anchor: quote a value that starts with *")}
	}
	parts := yamlError.FindStringSubmatch(err.Error())
	if parts == nil {
		return err
	}
	line, _ := strconv.Atoi(parts[1]) // The parser leaves out line 1.
	message := "bad YAML: " + parts[2]
	if i := strings.Index(text, "\n\t"); i >= 0 {
		message += fmt.Sprintf(" (indent with spaces: line %d has a tab)", lineAt(text, i+1))
	} else if i := strings.Index(text, "\u00a0"); i >= 0 {
		message += fmt.Sprintf(" (line %d has a no-break space)", lineAt(text, i))
	}
	return &lineError{max(line, 1), errors.New(message)}
}

// weigh takes time in proportion to the file, not to the result.
func weigh(node *yaml.Node, known map[*yaml.Node]int) int {
	if node.Alias != nil {
		node = node.Alias
	}
	if weight, ok := known[node]; ok {
		return weight
	}
	known[node] = maxWeight + 1 // What it weighs if it holds itself.
	weight := 16 + len(node.Value)
	for _, child := range node.Content {
		weight = min(weight+weigh(child, known), maxWeight+1)
	}
	known[node] = weight
	return weight
}

func isNull(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.Tag == "!!null" }
