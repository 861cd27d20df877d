//go:build thorough

package thorough

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/internal/testkit"
)

func TestReleasedExamplesCompileAgainstToday(t *testing.T) {
	release, dir := checkOutRelease(t, firstRelease), t.TempDir()
	require.NoError(t, os.CopyFS(filepath.Join(dir, "examples"), os.DirFS(filepath.Join(release, "examples"))))
	write(t, "module released\n\ngo 1.26.0\n", dir, "go.mod")
	// The Prometheus example's module brings the client and the SDK, as a user's own go.mod would.
	write(t, fmt.Sprintf("go 1.26.0\n\nuse .\nuse %q\nuse %q\n", testkit.Root(), filepath.Join(testkit.Root(), "examples", "prometheus")), dir, "go.work")
	run(t, dir, []string{"GOWORK=" + filepath.Join(dir, "go.work")}, "go", "build", "-buildvcs=false", "./...")
}

func TestReleasedAPIIsUnchanged(t *testing.T) {
	today := exportedAPI(t, testkit.Root())
	for _, commit := range releases {
		released := exportedAPI(t, checkOutRelease(t, commit), "-trimpath")
		require.Contains(t, released, modulePath+".Cache.GetOrElse")
		for name, was := range released {
			// A loader takes more keys than it did, and every Key is comparable.
			was = strings.NewReplacer(modulePath+".Key]", "comparable]", modulePath+".Key,", "comparable,").Replace(was)
			assert.Equal(t, was, today[name], "%s of %s", name, commit)
		}
	}
}

// exportedAPI describes each exported name, field and method of the public packages in dir.
func exportedAPI(t *testing.T, dir string, flags ...string) map[string]string {
	list := func(args ...string) []string {
		out, err := command(t, dir, []string{"GOWORK=off"}, append([]string{"go", "list", "-buildvcs=false"}, args...)...).Output()
		require.NoError(t, err)
		return strings.Fields(string(out))
	}
	var public []string
	for _, path := range list("-f", `{{if ne .Name "main"}}{{.ImportPath}}{{end}}`, "./...") {
		if !strings.Contains(path, "/internal/") {
			public = append(public, path)
		}
	}
	files := map[string]string{}
	for _, line := range list(append(append(flags, "-export", "-deps", "-f", "{{.ImportPath}}={{.Export}}"), public...)...) {
		path, file, _ := strings.Cut(line, "=")
		files[path] = file
	}
	packages := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
	api := map[string]string{}
	for _, path := range public {
		pkg, err := packages.Import(path)
		require.NoError(t, err)
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				addObject(api, path+"."+name, object)
			}
		}
	}
	return api
}

func addObject(api map[string]string, name string, object types.Object) {
	api[name] = fmt.Sprintf("%T %s", object, spell(object.Type()))
	if constant, ok := object.(*types.Const); ok {
		api[name] += " = " + constant.Val().ExactString()
	}
	if _, ok := object.(*types.TypeName); !ok {
		return
	}
	if types.Comparable(object.Type()) {
		api[name+" =="] = "comparable"
	}
	if s, ok := object.Type().Underlying().(*types.Struct); ok {
		for field := range s.Fields() {
			if field.Exported() {
				api[name+"."+field.Name()] = spell(field.Type())
			}
		}
	} else {
		api[name] += " " + spell(object.Type().Underlying()) // So an interface may not gain a method.
	}
	for method := range types.NewMethodSet(types.NewPointer(object.Type())).Methods() {
		if method.Obj().Exported() {
			api[name+"."+method.Obj().Name()] = spell(method.Type())
		}
	}
}

// spell leaves out the names of a function's parameters and results, on which no caller depends.
func spell(t types.Type) string {
	f, ok := t.(*types.Signature)
	if !ok {
		return t.String()
	}
	text := fmt.Sprint("func variadic=", f.Variadic())
	for param := range f.TypeParams().TypeParams() {
		text += " [" + param.Constraint().String() + "]"
	}
	for param := range f.Params().Variables() {
		text += " in:" + spell(param.Type())
	}
	for result := range f.Results().Variables() {
		text += " out:" + spell(result.Type())
	}
	return text
}
