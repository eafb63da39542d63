package integration

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/internal/control"
)

// debianPython is the one for which Debian packages its modules.
const debianPython = "/usr/bin/python3"

func (n *node) member() control.Member {
	n.t.Helper()
	nodes := n.status().Nodes
	return nodes[slices.IndexFunc(nodes, func(m control.Member) bool { return m.Name == n.name })]
}

func (n *node) issue(flags ...string) control.IssuedToken {
	n.t.Helper()
	return ctlJSON[control.IssuedToken](n, append([]string{"token", "create"}, flags...)...)
}

// bare is the protocol with no library around it, so nothing is retried.
type bare struct {
	api.FilesClient
	conn *grpc.ClientConn
	ctx  context.Context
}

func dialBare(t *testing.T, addr, text string) bare {
	t.Helper()
	token, err := api.ParseToken(text)
	must(t, err)
	conn, err := grpc.NewClient(addr, grpc.WithTransportCredentials(credentials.NewTLS(token.TLS())), grpc.WithNoProxy())
	must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	t.Cleanup(func() {
		cancel()
		_ = conn.Close()
	})
	return bare{api.NewFilesClient(conn), conn, metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+text)}
}

func (b bare) append(path, data, id string) (*api.WriteResponse, error) {
	return b.Append(b.ctx, &api.AppendRequest{Path: path, Data: []byte(data), Options: &api.WriteOptions{RequestId: id, WaitForCommit: true}})
}

func codeOf[Response any](_ Response, err error) codes.Code { return status.Code(err) }

func wantCode(t *testing.T, got, want codes.Code) {
	t.Helper()
	if got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestAClientInPythonWritesWhatAMountReads(t *testing.T) {
	t.Parallel()
	needTool(t, "protoc")
	plugin, err := exec.LookPath("grpc_python_plugin")
	if err != nil || exec.Command(debianPython, "-c", "import grpc, google.protobuf").Run() != nil {
		lacking(t, "protobuf-compiler-grpc, python3-grpcio and python3-protobuf")
	}
	n, dir, big := newCluster(t).add("--api", "127.0.0.1:0"), t.TempDir(), noise(1, 3<<20+17)
	token := n.issue("--prefix", "/py", "--rights", "read,write")
	authority, source := filepath.Join(dir, "authority.pem"), filepath.Join(dir, "big")
	writeFile(t, authority, []byte(n.ctl("token", "authority")))
	writeFile(t, source, big)

	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()
	for _, args := range [][]string{
		{"protoc", "-I../api", "--python_out=" + dir, "--grpc_out=" + dir, "--plugin=protoc-gen-grpc=" + plugin, "fluidfs.proto"},
		{debianPython, "testdata/client.py", token.Addresses[0], authority, token.Text, source},
	} {
		cmd := exec.CommandContext(ctx, args[0], args[1:]...)
		cmd.Env = append(os.Environ(), "PYTHONPATH="+dir, "PYTHONOPTIMIZE=")
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", args[0], err, out)
		}
	}
	wantFile(t, n.path("py", "hello"), []byte("hello from Python"))
	wantFile(t, n.path("py", "big"), big)
}

func TestATokenHoldsAtEveryNodeUntilItIsRevoked(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	core, edge := c.add("--api", "127.0.0.1:0"), c.addEdge("--api", "127.0.0.1:0")
	token := core.issue("--name", "roof", "--prefix", "/in/", "--rights", "read,append")
	if want := []string{core.member().API, edge.member().API}; !slices.Equal(token.Addresses, want) {
		t.Fatalf("the token names %v, want %v", token.Addresses, want)
	}
	// A node gives up asking the root quorum after 3 s, which a busy machine can take.
	eventually(t, "the edge knows the token", func() bool { return strings.Contains(edge.ctl("token", "list"), "roof") })
	wantText(t, edge.ctl("token", "list"), "/in ", "read,append")
	wantText(t, edge.ctlRefuses("token", "create"), "core node")
	if core.ctl("token", "authority") != edge.ctl("token", "authority") {
		t.Error("the nodes have different authorities")
	}

	var watches []api.Files_WatchClient
	for _, addr := range token.Addresses {
		b := dialBare(t, addr, token.Text)
		if written, err := b.append("/in/log", "once", "1"); err != nil || !written.GetCommitted() || written.GetSize() != 4 {
			t.Fatalf("at %s: got %v, %v", addr, written, err)
		}
		watch, err := b.Watch(b.ctx, &api.WatchRequest{Path: "/in/quiet"})
		must(t, err)
		wantCode(t, codeOf(watch.Recv()), codes.OK)
		watches = append(watches, watch)
	}
	wantFile(t, core.path("in", "log"), []byte("once"))

	core.ctl("token", "revoke", strconv.FormatUint(token.ID, 10))
	for i, watch := range watches {
		code := codes.OK
		for code == codes.OK {
			code = codeOf(watch.Recv())
		}
		wantCode(t, code, codes.Unauthenticated)
		if codeOf(dialBare(t, token.Addresses[i], token.Text).append("/in/log", "late", "")) == codes.OK {
			t.Error("a revoked token wrote")
		}
	}
	wantText(t, edge.ctl("token", "list"), "No tokens")
	wantFile(t, core.path("in", "log"), []byte("once"))
	for _, n := range c.nodes {
		if n.stop(); strings.Contains(n.log(), token.Text) {
			t.Errorf("%s logged the token", n.name)
		}
	}
}

func TestATokenOpensOnlyItsPrefix(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	n := c.add("--api", "127.0.0.1:0")
	must(t, errors.Join(os.Mkdir(n.path("in"), 0o755), os.Mkdir(n.path("out"), 0o755)))
	writeFile(t, n.path("out", "secret"), []byte("secret"))
	must(t, errors.Join(os.Symlink("../out", n.path("in", "dir")), os.Symlink("../out/secret", n.path("in", "file"))))
	token := n.issue("--prefix", "/in", "--rights", "read,write")
	b := dialBare(t, token.Addresses[0], token.Text)

	for _, path := range []string{"/in/dir/secret", "/in/dir/new", "/in/file"} {
		get, err := b.Get(b.ctx, &api.GetRequest{Path: path})
		must(t, err)
		wantCode(t, codeOf(get.Recv()), codes.FailedPrecondition)
		wantCode(t, codeOf(b.append(path, "x", "")), codes.FailedPrecondition)
		wantCode(t, codeOf(b.Put(b.ctx, &api.PutRequest{Path: path})), codes.FailedPrecondition)
	}
	wantCode(t, codeOf(b.List(b.ctx, &api.ListRequest{Path: "/in/dir"})), codes.FailedPrecondition)
	wantCode(t, codeOf(b.Rename(b.ctx, &api.RenameRequest{Path: "/in/dir/secret", NewPath: "/in/mine"})), codes.FailedPrecondition)
	wantCode(t, codeOf(b.Delete(b.ctx, &api.DeleteRequest{Path: "/in/file"})), codes.OK)
	wantFile(t, n.path("out", "secret"), []byte("secret"))
	if _, err := os.Lstat(n.path("out", "new")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a file was made outside: %v", err)
	}

	// Nothing between nodes: not their services on this port, nor their port, nor a join.
	wantCode(t, status.Code(b.conn.Invoke(b.ctx, "/fluidfs.mesh.v1.Mesh/Ping", new(api.ProbeRequest), new(api.ProbeResponse))), codes.Unimplemented)
	mesh := dialBare(t, n.member().Address, token.Text)
	wantCode(t, codeOf(grpc_health_v1.NewHealthClient(mesh.conn).Check(mesh.ctx, new(grpc_health_v1.HealthCheckRequest))), codes.Unavailable)
	wantText(t, c.node().refuses("--join", token.Text), "not a join token")
}

func TestBadAPISettingsAreRefused(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	n := c.add()
	for text, flags := range map[string][]string{
		"--prefix": {"--prefix", ""}, `".."`: {"--prefix", "/a/../b"}, "512": {"--prefix", "/" + strings.Repeat("x", 512)},
		"not a right": {"--rights", "all"}, "needs a right": {"--rights", ""}, "--ttl": {"--ttl", "0"}, "--address": {"--address", "a b:1"},
	} {
		wantText(t, n.ctlRefuses(append([]string{"token", "create"}, flags...)...), text)
	}
	wantText(t, n.ctlRefuses("token", "revoke", "1"), "no token 1")
	wantText(t, strings.Join(n.issue().Warnings, ""), "no node serves the API")
	other := c.node()
	wantText(t, other.refuses("--api", "7411"), "HOST:PORT")
	wantText(t, other.refuses("--api", n.member().Address), "free port")
}
