package integration

import (
	"bytes"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
	"github.com/fluidfs/fluidfs/internal/control"
)

// providers are three S3 servers, each with a bucket to use and one that stays empty.
type providers []*buckettest.Server

func newProviders(t testing.TB) (p providers) {
	for range 3 {
		p = append(p, buckettest.NewServer(t, "fluid", "spare"))
	}
	return p
}

// flags name one bucket at each.
func (p providers) flags(buckets ...string) (flags []string) {
	for i, name := range buckets {
		flags = append(flags, "--bucket", p[i].URL(name))
	}
	return flags
}

// writesFor counts the writes that are signed for a region. That tells one daemon's from
// those of another, which may still be arriving after it has gone.
func (p providers) writesFor(region string) *atomic.Int64 {
	writes := new(atomic.Int64)
	for _, server := range p {
		server.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.Method != http.MethodGet && strings.Contains(r.Header.Get("Authorization"), "/"+region+"/") {
				writes.Add(1)
			}
			next.ServeHTTP(w, r)
		})
	}
	return writes
}

// treeAt returns each file's content by its path.
func treeAt(t testing.TB, top string) map[string]string {
	t.Helper()
	tree := map[string]string{}
	must(t, fs.WalkDir(os.DirFS(top), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			var data []byte
			data, err = os.ReadFile(filepath.Join(top, name))
			tree[name] = string(data)
		}
		return err
	}))
	return tree
}

func TestMountsThatNeverMeetExchangeATreeThroughBuckets(t *testing.T) {
	t.Parallel()
	p, c := newProviders(t), newCluster(t)
	key, wrongKey := filepath.Join(c.dir, "key"), filepath.Join(c.dir, "wrong")
	writeFile(t, key, bytes.Repeat([]byte("right"), 8))
	writeFile(t, wrongKey, bytes.Repeat([]byte("wrong"), 8))
	keyed := []string{"--key-file", key}
	usual := slices.Concat(keyed, p.flags("fluid", "fluid", "fluid"))
	laptop := func() *node {
		n := c.node("--log-level", "debug")
		n.env = p[0].Env()
		return n
	}
	first, second, third := laptop(), laptop(), laptop()
	wantTree := func(n *node, want map[string]string) {
		t.Helper()
		if got := treeAt(t, n.mount); !maps.Equal(got, want) {
			t.Fatalf("%s has %d files, which differ from the %d that it should", n.name, len(got), len(want))
		}
	}

	first.start(usual...)
	must(t, os.CopyFS(first.mount, os.DirFS("../hc")))
	tree := treeAt(t, "../hc")
	first.ctl("sync")
	first.stop()

	writes := p.writesFor("second")
	const wrongSecret = "not-the-secret"
	for _, mistake := range []struct {
		flags     []string
		env, want string
	}{
		{flags: usual, env: "AWS_SECRET_ACCESS_KEY=" + wrongSecret, want: "the credentials"},
		{flags: slices.Concat(keyed, p.flags("spare", "spare", "missing")), want: "missing"},
		{flags: slices.Concat(keyed, p.flags("fluid", "fluid", "spare")), want: "spare"},
		{flags: slices.Concat(keyed, p.flags("fluid")), want: "buckets"},
		{flags: append(p.flags("fluid", "fluid", "fluid"), "--key-file", wrongKey), want: "key"},
		{flags: p.flags("fluid", "fluid", "fluid"), want: "--key-file"},
		{flags: append(p.flags("fluid", "fluid"), "--bucket", "http://id:"+buckettest.SecretKey+"@127.0.0.1/fluid"), want: "no credentials"},
		{flags: append(slices.Clone(usual), "--erasure", "2+1"), want: "2+1"},
	} {
		second.env = slices.Concat(p[0].Env(), []string{"AWS_REGION=second"}, strings.Fields(mistake.env))
		said := second.refuses(mistake.flags...)
		wantText(t, said, mistake.want)
		if left, _ := os.ReadDir(second.data); len(left) > 0 || writes.Load() > 0 {
			t.Fatalf("a start that was refused wrote to a bucket, or left %v: %s", left, said)
		}
	}

	second.start(usual...)
	if writes.Load() == 0 {
		t.Fatal("the writes of a start are not being counted")
	}
	wantTree(second, tree)
	tree["reply"] = "a line that no bucket may show"
	writeFile(t, second.path("reply"), []byte(tree["reply"]))
	wantText(t, second.ctl("status"), "yes, to the buckets", p[2].URL("fluid"), "n1, n2")
	wantText(t, second.ctlRefuses("invite"), "--bucket")
	second.ctl("unmount")
	second.wait()

	data := treeAt(t, first.data)
	wantText(t, first.refuses(append(keyed, "--listen", "127.0.0.1:0")...), "no use for --listen")
	if !maps.Equal(treeAt(t, first.data), data) {
		t.Fatal("a start that was refused changed the data directory")
	}
	first.start(keyed...) // it remembers the buckets
	first.ctl("sync")
	wantTree(first, tree)
	first.stop()

	for _, server := range p {
		for name, data := range server.Contents("fluid") {
			if all := name + string(data); strings.Contains(all, "reply") || strings.Contains(all, "package hc") {
				t.Errorf("%s is not encrypted", name)
			}
		}
	}
	p[0].Destroy("fluid")
	third.start(usual...)
	wantTree(third, tree)
	writeFile(t, third.path("more"), []byte("with two buckets"))
	third.ctl("sync")
	if health := third.status().Health; health.Level != control.Warning || !strings.Contains(health.Summary, p[0].URL("fluid")) {
		t.Errorf("with a bucket gone, the health is %+v", health)
	}
	said := third.ctl("status", "--json")
	third.stop()

	said += first.log() + second.log() + third.log()
	for _, secret := range []string{buckettest.KeyID, buckettest.SecretKey, wrongSecret, "rightright"} {
		if strings.Contains(said, secret) {
			t.Errorf("%q is in a log or a status", secret)
		}
	}
}
