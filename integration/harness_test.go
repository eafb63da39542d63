package integration

import (
	"bytes"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
)

const (
	mib = 1 << 20

	// patience bounds every wait. It is there to turn a hang into a failure,
	// and is far more than anything should take.
	patience = 90 * time.Second

	// binDirVariable hands the built commands to a test that runs as a child.
	binDirVariable = "INTEGRATION_BIN_DIR"
)

var (
	binDir     string
	buildFlags []string
)

func TestMain(m *testing.M) {
	if os.Getenv(clerkVariable) != "" {
		serveAsClerk()
		return
	}
	if binDir = os.Getenv(binDirVariable); binDir != "" {
		build = func() error { return nil }
	} else {
		var err error
		if binDir, err = makeTempDir(); err != nil {
			panic(err)
		}
		defer func() { _ = os.RemoveAll(binDir) }()
	}
	m.Run()
}

// build builds the commands into binDir.
var build = sync.OnceValue(func() error {
	// go test reuses a result until a file that the test looked at changes, and
	// does not see what go build looks at.
	err := filepath.WalkDir("..", func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && entry.Name() == ".git" {
			return fs.SkipDir
		}
		return err
	})
	if err != nil {
		return err
	}
	args := append(append([]string{"build", "-o", binDir}, buildFlags...), "../cmd/...")
	if out, err := exec.Command("go", args...).CombinedOutput(); err != nil {
		return fmt.Errorf("building the commands: %w\n%s", err, out)
	}
	return nil
})

// makeTempDir makes a directory that other users may pass through, unlike t.TempDir's.
func makeTempDir() (string, error) {
	dir, err := os.MkdirTemp("", "fluidfs-test-")
	if err != nil {
		return "", err
	}
	if err := os.Chmod(dir, 0o755); err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(dir)
}

// lacking skips a test that cannot run here. In CI every test has to.
func lacking(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("this test needs %s", what)
	}
	t.Skipf("this test needs %s", what)
}

func needTool(t testing.TB, name string) {
	t.Helper()
	if _, err := exec.LookPath(name); err != nil {
		lacking(t, name)
	}
}

func needRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		lacking(t, "root")
	}
}

func needFUSE(t testing.TB) {
	t.Helper()
	needTool(t, "fusermount3")
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if err != nil {
		lacking(t, fmt.Sprintf("FUSE (%v)", err))
	}
	must(t, device.Close())
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// eventually waits for something that happens in the background.
func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for began := time.Now(); !holds(); {
		waited := time.Since(began)
		if waited > patience {
			t.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(min(max(waited/4, 20*time.Millisecond), 200*time.Millisecond))
	}
}

// wantText checks that text holds each of the parts.
func wantText(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

// noise returns bytes that neither compress nor match those of another seed.
func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // it never fails
	return data
}

// writeFile writes and closes a file, and does not sync it.
func writeFile(t testing.TB, path string, data []byte) {
	t.Helper()
	must(t, os.WriteFile(path, data, 0o644))
}

func wantFile(t testing.TB, path string, want []byte) {
	t.Helper()
	got, err := os.ReadFile(path)
	must(t, err)
	if !bytes.Equal(got, want) {
		t.Errorf("%q holds %d bytes, %.32q, want %d bytes, %.32q", path, len(got), got, len(want), want)
	}
}
