package bench

import (
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached/internal/testkit"
)

const (
	manyTypes       = 21
	maxBytesPerType = 150_000
)

const programHead = `package main

import (
	"context"
	"fmt"

	"github.com/cached/cached"
	_ "github.com/cached/cached/memory"
)

const run = %q

func use[V any](name string) {
	ctx := context.Background()
	c := cached.MustNamed[V](name, cached.Options{URL: "memory://"})
	defer c.Close()
	value, err := c.GetOrElse(ctx, run, func(context.Context) (v V, _ error) { return v, nil })
	fmt.Println(err, c.Set(ctx, run, value), c.Unset(ctx, run))
	fmt.Println(c.Get(ctx, run))
	fmt.Println(c.GetManyOrElse(ctx, []string{run}, func(context.Context, []string) (map[string]V, error) {
		return nil, nil
	}))
}

func main() {}
`

// Each type has a field of its own, since types of one shape would share their code.
const programType = `
type row%[1]d struct {
	Name     string
	Field%[1]d int
}

func init() { use[row%[1]d]("rows%[1]d") }
`

// BenchmarkTypes measures what each further cached type adds to a program, and to the time that it takes to build.
func BenchmarkTypes(b *testing.B) {
	buildProgram(b, 1) // The library itself is compiled here, if the build cache lacks it.
	oneSize, oneTime := buildProgram(b, 1)
	manySize, manyTime := buildProgram(b, manyTypes)
	each := (manySize - oneSize) / (manyTypes - 1)
	fmt.Printf("\nA program with 1 cached type: %.2f MB, built in %.1f s\n", float64(oneSize)/1e6, oneTime.Seconds())
	fmt.Printf("With %d: %.2f MB, built in %.1f s\n", manyTypes, float64(manySize)/1e6, manyTime.Seconds())
	fmt.Printf("Each further type: %d kB, target %d kB %s, and %.2f s\n", each/1000, maxBytesPerType/1000,
		metOrMissed(each <= maxBytesPerType), (manyTime-oneTime).Seconds()/(manyTypes-1))
	b.ReportMetric(0, "ns/op")
}

// buildProgram compiles and links a program that is new to the build cache.
func buildProgram(tb testing.TB, types int) (size int64, took time.Duration) {
	var source strings.Builder
	fmt.Fprintf(&source, programHead, rand.Text())
	for n := range types {
		fmt.Fprintf(&source, programType, n)
	}
	dir := tb.TempDir()
	file, program := filepath.Join(dir, "main.go"), filepath.Join(dir, "program")
	require.NoError(tb, os.WriteFile(file, []byte(source.String()), 0o600))

	build := exec.CommandContext(tb.Context(), "go", "build", "-buildvcs=false", "-o", program, file)
	build.Dir = testkit.Root()
	start := time.Now()
	out, err := build.CombinedOutput()
	took = time.Since(start)
	require.NoError(tb, err, "%s", out)
	info, err := os.Stat(program)
	require.NoError(tb, err)
	return info.Size(), took
}
