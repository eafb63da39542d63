package control

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// fakeNode has some links, and leaves pinning to the test.
type fakeNode struct {
	Node
	links map[string]string
	pin   func(ctx context.Context, progress func(Progress)) error
}

func (fakeNode) Status() (Status, error) { return Status{Node: "fake"}, nil }

func (f fakeNode) Readlink(_ context.Context, path string) (string, error) { return f.links[path], nil }

func (fakeNode) Locate(_ context.Context, path string) (Placement, error) {
	return Placement{Path: Path(path)}, nil
}

func (f fakeNode) Pin(ctx context.Context, _ string, progress func(Progress)) error {
	return f.pin(ctx, progress)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got the error %v, want one with %q", err, text)
	}
}

func serve(t *testing.T, dir, mount string, node Node) (*Server, *Client) {
	t.Helper()
	server, err := Listen(dir, mount)
	must(t, err)
	t.Cleanup(func() { must(t, server.Close()) })
	if node != nil {
		server.Attach(node)
	}
	return server, NewClient(dir)
}

func TestSocketInALongPath(t *testing.T) {
	dir := filepath.Join(t.TempDir(), strings.Repeat("d", 200), strings.Repeat("e", 200))
	must(t, os.MkdirAll(dir, 0o700))
	_, client := serve(t, dir, "/m\xff", fakeNode{})
	status, err := client.Status(t.Context())
	if err != nil || status.Node != "fake" || status.Mount != "/m\xff" {
		t.Errorf("got %+v, %v", status, err)
	}
	info, err := os.Stat(filepath.Join(dir, SocketName))
	must(t, err)
	if want := os.ModeSocket | 0o600; info.Mode() != want {
		t.Errorf("the socket's mode is %v, want %v", info.Mode(), want)
	}
}

func TestCallsBeforeAndAfterTheNode(t *testing.T) {
	dir := t.TempDir()
	status := func() error {
		_, err := NewClient(dir).Status(t.Context())
		return err
	}
	wantError(t, status(), "no node is running")

	stale, err := atSocket(dir, func(address string) (*net.UnixListener, error) {
		return net.ListenUnix("unix", &net.UnixAddr{Name: address})
	})
	must(t, err)
	stale.SetUnlinkOnClose(false)
	must(t, stale.Close())
	wantError(t, status(), "no node is running")

	server, _ := serve(t, dir, "", nil)
	wantError(t, status(), "still starting")
	server.Attach(fakeNode{})
	must(t, status())
	must(t, server.Close())
	wantError(t, status(), "no node is running")
}

func TestProgressArrivesDuringTheCall(t *testing.T) {
	seen := make(chan Progress, 1)
	_, client := serve(t, t.TempDir(), "", fakeNode{pin: func(_ context.Context, progress func(Progress)) error {
		progress(Progress{DoneBytes: 1, TotalBytes: 2})
		if p := <-seen; p != (Progress{DoneBytes: 1, TotalBytes: 2}) {
			t.Errorf("the caller saw %+v", p)
		}
		return errors.New("the disk is full")
	}})
	wantError(t, client.Pin(t.Context(), "/f", func(p Progress) { seen <- p }), "the disk is full")
}

func TestCallsAreCancelled(t *testing.T) {
	started, ended := make(chan struct{}), make(chan struct{}, 1)
	server, client := serve(t, t.TempDir(), "", fakeNode{pin: func(ctx context.Context, _ func(Progress)) error {
		started <- struct{}{}
		<-ctx.Done()
		ended <- struct{}{}
		return ctx.Err()
	}})
	result := make(chan error)

	ctx, hangUp := context.WithCancel(t.Context())
	go func() { result <- client.Pin(ctx, "/f", nil) }()
	<-started
	hangUp()
	<-ended
	wantError(t, <-result, "canceled")

	go func() { result <- client.Pin(t.Context(), "/f", nil) }()
	<-started
	must(t, server.Close())
	if len(ended) == 0 {
		t.Error("Close returned while a call was running")
	}
	wantError(t, <-result, "stopped before it had answered")
}

func TestPathsAreTakenAsTheShellSeesThem(t *testing.T) {
	top, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	mount := filepath.Join(top, "mnt")
	must(t, os.MkdirAll(mount+"/a", 0o700))
	must(t, os.Symlink("mnt/a", top+"/shortcut"))
	_, client := serve(t, t.TempDir(), mount, fakeNode{links: map[string]string{
		"/a/near": "../b/c", "/a/far": mount + "/b", "/out": top, "/loop": "loop",
	}})
	t.Chdir(mount + "/a")
	for path, want := range map[string]Path{
		mount:                  "/",
		mount + "//a/./f/":     "/a/f",
		".":                    "/a",
		"n\xff":                "/a/n\xff",
		"..f":                  "/a/..f",
		"../../mnt/b":          "/b",
		top + "/shortcut/f":    "/a/f",
		top + "/shortcut/../g": "/g",
		"near/../d":            "/b/d",
		"far/f":                "/b/f",
		"../out/shortcut":      "/a",
	} {
		if got, err := client.Locate(t.Context(), path); err != nil || got.Path != want {
			t.Errorf("%q leads to %q (error %v), want %q", path, got.Path, err, want)
		}
	}
	for path, want := range map[string]string{
		"": "empty", "../..": "not inside", mount + "2": "not inside", "../out": "not inside", "../loop": "too many levels",
	} {
		_, err := client.Locate(t.Context(), path)
		wantError(t, err, want)
	}
}

func TestPathsWithoutAMountStartAtTheTop(t *testing.T) {
	_, client := serve(t, t.TempDir(), "", fakeNode{links: map[string]string{"/link": "a"}})
	for _, path := range []string{"/a/f", "a/f", "../link/f"} {
		if got, err := client.Locate(t.Context(), path); err != nil || got.Path != "/a/f" {
			t.Errorf("%q leads to %q (error %v)", path, got.Path, err)
		}
	}
}

func TestPathsInJSON(t *testing.T) {
	for path, want := range map[Path]string{"/é\n": `"/é\n"`, "/n\xff": `{"base64":"L27/"}`} {
		data, err := json.Marshal(path)
		must(t, err)
		var back Path
		must(t, json.Unmarshal(data, &back))
		if string(data) != want || back != path {
			t.Errorf("%q is written as %s and read as %q, want %s", path, data, back, want)
		}
	}
}
