package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/rpc"
	"github.com/fluidfs/fluidfs/internal/rpc/rpctest"
)

// shell runs commands in an empty directory, with the token of a node in memory.
type shell struct{ *testing.T }

func newShell(t *testing.T) shell {
	s := shell{t}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	s.must(err)
	cluster := rpctest.NewCluster(t)
	cluster.Serve(listener, rpctest.NewTree())
	t.Setenv("FLUIDFS_TOKEN", cluster.Token("/", rpc.Read|rpc.Write, time.Hour).Text())
	t.Setenv("FLUIDFS_ADDRESS", listener.Addr().String())
	t.Chdir(t.TempDir())
	return s
}

func (s shell) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func execute(ctx context.Context, in io.Reader, out io.Writer, args ...string) (complaints string, ok bool) {
	var stderr strings.Builder
	root := newRoot()
	root.SetArgs(args)
	root.SetIn(in)
	root.SetOut(out)
	root.SetErr(&stderr)
	ok = cli.Execute(ctx, root) == 0
	return stderr.String(), ok
}

func (s shell) run(input string, args ...string) string {
	s.Helper()
	var out strings.Builder
	if complaints, ok := execute(s.Context(), strings.NewReader(input), &out, args...); !ok {
		s.Fatalf("%q: %s", args, complaints)
	}
	return out.String()
}

func (s shell) holds(name string, want []byte) {
	s.Helper()
	if got, err := os.ReadFile(name); err != nil || !bytes.Equal(got, want) {
		s.Errorf("%s has %d bytes (%v), want %d", name, len(got), err, len(want))
	}
}

func TestPutAndGet(t *testing.T) {
	s := newShell(t)
	big := bytes.Repeat([]byte("0123456789"), 110_000)
	s.must(os.WriteFile("big", big, 0o600))
	s.must(os.Mkdir("out", 0o700))
	s.run("", "put", "big", "/dir/")
	s.run("", "get", "/dir/big", "out")
	s.holds("out/big", big)

	s.run(string(big[1:]), "put", "-", "/piped")
	s.run("!", "put", "--append", "-", "/piped")
	s.run("", "get", "--consistency", "strong<1m=1,eventual=0.5", "/piped", "big")
	s.holds("big", append(big[1:], '!'))
	if info, err := os.Stat("big"); err != nil || info.Mode() != 0o600 {
		t.Errorf("the file that was replaced is now %v, %v", info, err)
	}

	var first writeResult
	s.must(json.Unmarshal([]byte(s.run("one", "put", "--json", "--if-absent", "-", "/small")), &first))
	s.run("two", "put", "--if-version", first.Version, "-", "/small")
	if got := s.run("", "get", "/small"); got != "two" || !first.Committed || first.SizeBytes != 3 {
		t.Errorf("got %q after %+v", got, first)
	}
}

func TestLsAndRm(t *testing.T) {
	s := newShell(t)
	for _, path := range []string{"/d/sub/x", "/d/\x1b[2J\xff", "/d/gone"} {
		s.run("abc", "put", "-", path)
	}
	s.run("", "rm", "/d/gone")
	lines := strings.Split(s.run("", "ls", "/d/"), "\n")
	if len(lines) != 4 || !strings.HasPrefix(lines[1], "3 B") || !strings.HasSuffix(lines[1], `"\x1b[2J\xff"`) || !strings.HasSuffix(lines[2], " sub/") {
		t.Errorf("got %q", lines)
	}
	var entries []remoteEntry
	s.must(json.Unmarshal([]byte(s.run("", "ls", "--json", "/d/\x1b[2J\xff")), &entries))
	if len(entries) != 1 || entries[0].Name != "\x1b[2J\xff" || entries[0].Type != "file" {
		t.Errorf("got %+v", entries)
	}
}

func TestRemoteRefusalsChangeNothing(t *testing.T) {
	s := newShell(t)
	s.run("old", "put", "-", "/file")
	s.must(os.WriteFile("local", []byte("mine"), 0o600))
	for want, args := range map[string][]string{
		"there is no token":     {"ls", "--token=", "/"},
		"not an API token":      {"ls", "--token=word", "/"},
		"write HOST:PORT":       {"ls", "--address=nowhere", "/"},
		"--consistency: cannot": {"get", "--consistency=fast", "/file"},
		`starts with "/"`:       {"put", "local", "file"},
		"the version is empty":  {"rm", "--if-version=", "/file"},
		"delete /file: ":        {"rm", "--if-version=other", "/file"},
		"put /file: ":           {"put", "--if-absent", "local", "/file"},
		"do not go together":    {"put", "--if-absent", "--append", "local", "/file"},
		"is a directory":        {"put", ".", "/file"},
		"open /none: ":          {"get", "/none", "local"},
		"cannot write":          {"get", "/file", "none/local"},
		"name a FILE":           {"get", "--json", "/file"},
	} {
		if complaints, ok := execute(t.Context(), nil, io.Discard, args...); ok || !strings.Contains(complaints, want) {
			t.Errorf("%q says %q, want %q", args, complaints, want)
		}
	}
	s.holds("local", []byte("mine"))
	if left, _ := filepath.Glob("*"); len(left) != 1 || s.run("", "get", "/file") != "old" {
		t.Errorf("something has changed; the directory has %q", left)
	}
}

// watch runs until it has printed a line, and returns that and what it then says.
func (s shell) watch(args ...string) (line, complaints string) {
	ctx, interrupt := context.WithCancel(s.Context())
	printed, out := io.Pipe()
	ended := make(chan bool)
	go func() {
		var ok bool
		complaints, ok = execute(ctx, nil, out, append([]string{"watch", "/d"}, args...)...)
		_ = out.Close()
		ended <- ok
	}()
	line, _ = bufio.NewReader(printed).ReadString('\n')
	interrupt()
	_, _ = io.Copy(io.Discard, printed)
	if !<-ended {
		s.Fatalf("the watch failed: %s", complaints)
	}
	return line, complaints
}

func TestWatchGoesOnFromItsCursor(t *testing.T) {
	s := newShell(t)
	s.run("", "put", "-", "/d/a")
	var first struct{ Cursor string }
	line, _ := s.watch("--json")
	s.must(json.Unmarshal([]byte(line), &first))

	s.run("", "put", "-", "/d/a")
	line, complaints := s.watch("--cursor", first.Cursor)
	if line != "written /d/a\n" {
		t.Errorf("got %q", line)
	}
	s.run("", "rm", "/d/a")
	words := strings.Fields(complaints)
	if line, _ := s.watch(words[len(words)-2:]...); line != "deleted /d/a\n" {
		t.Errorf("after %q, got %q", complaints, line)
	}
}
