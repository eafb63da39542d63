package client

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"
	"time"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/rpc"
)

func TestWritesReadBack(t *testing.T) {
	simulate(t, func(s *site) {
		const name = "not \xff text"
		first := s.put("/dir/"+name, "hello")
		second, err := s.Append(s.ctx, "/dir/"+name, []byte(", world"), IfVersion(first.Version), IfSize(5))
		must(s, err)
		must(s, errOf(s.Mkdir(s.ctx, "/new/dir")))
		must(s, errOf(s.Rename(s.ctx, "/dir/"+name, "/new/"+name, IfAbsent())))
		must(s, errOf(s.Delete(s.ctx, "/dir")))
		info, err := s.Stat(s.ctx, "/new/"+name)
		if err != nil || !second.Committed || info.Name != name || info.Version != second.Version || info.Size != second.Size || !info.Mode.IsRegular() {
			s.Errorf("wrote %+v, and found %+v, %v", second, info, err)
		}
		for _, c := range []struct {
			offset, length int64
			want           string
		}{{0, 5, "hello"}, {7, 1<<63 - 1, "world"}, {12, 1, ""}, {99, 1, ""}} {
			if got, _, err := s.Get(s.ctx, "/new/"+name, Range(c.offset, c.length)); err != nil || string(got) != c.want {
				s.Errorf("%+v gives %q, %v", c, got, err)
			}
		}
	})
}

func TestErrorsHaveKinds(t *testing.T) {
	simulate(t, func(s *site) {
		ctx := s.ctx
		s.put("/dir/file", "old")
		get := func(c *Client, path string, opts ...Option) error {
			_, _, err := c.Get(ctx, path, opts...)
			return err
		}
		session, began := begin(s, s.Client, "causal=1,eventual=0.5"), time.Now()
		stranger, err := api.ParseToken(s.token("/", rpc.Read))
		must(s, err)
		stranger.Secret[0]++
		closed := s.connect(s.token("/", rpc.Read))
		must(s, closed.Close())
		for i, c := range []struct{ got, want error }{
			{get(s.Client, "/none"), fs.ErrNotExist},
			{get(session, "/none"), fs.ErrNotExist},
			{get(s.Client, "/dir"), syscall.EISDIR},
			{get(session, "/dir/file/below"), syscall.ENOTDIR},
			{get(s.Client, "/dir/file", IfVersion("other")), ErrChanged},
			{get(s.connect(s.token("/elsewhere", rpc.Read)), "/dir/file"), fs.ErrPermission},
			{get(s.connect(stranger.Text()), "/dir/file"), fs.ErrPermission},
			{get(begin(s, s.connect(stranger.Text()), "eventual"), "/dir/file"), fs.ErrPermission},
			{get(closed, "/dir/file"), fs.ErrClosed},
			{errOf(s.Put(ctx, "/dir/file", nil, IfAbsent())), fs.ErrExist},
			{errOf(s.Put(ctx, "/dir/file", nil, IfVersion("other"))), ErrChanged},
			{errOf(s.Append(ctx, "/dir/file", []byte("x"), IfSize(0))), ErrChanged},
			{errOf(s.Delete(ctx, "/dir")), syscall.ENOTEMPTY},

			{errOf(s.Put(ctx, "/dir/file", nil, IfVersion(""))), fs.ErrInvalid},
			{errOf(s.Put(ctx, "/dir/file", nil, IfSize(3))), fs.ErrInvalid},
			{errOf(s.Put(ctx, "/dir/file", nil, Option{})), fs.ErrInvalid},
			{errOf(s.Put(ctx, "/dir/file", nil, RequestID(strings.Repeat("x", 65)))), fs.ErrInvalid},
			{errOf(s.Put(ctx, "dir/file", nil)), fs.ErrInvalid},
			{errOf(s.Put(ctx, "/dir/../dir/file", nil)), fs.ErrInvalid},
			{errOf(s.Put(ctx, "/dir/\x00ff", nil)), fs.ErrInvalid},
			{errOf(s.Rename(ctx, "/dir/file", "")), fs.ErrInvalid},
			{errOf(s.Append(ctx, "/dir/file", make([]byte, mib+1))), fs.ErrInvalid},
			{errOf(s.Upload(ctx, "/dir/file", bytes.NewReader(nil), -1)), fs.ErrInvalid},
			{get(s.Client, "/dir/file", Range(-1, 1)), fs.ErrInvalid},
			{get(s.Client, "/dir/file", Report(new(Outcome))), fs.ErrInvalid},
			{get(session, "/dir/file", WithSLA(nil)), fs.ErrInvalid},
		} {
			if _, ok := errors.AsType[*fs.PathError](c.got); !ok || !errors.Is(c.got, c.want) {
				s.Errorf("case %d: got %v, want %v", i, c.got, c.want)
			}
		}
		if took := time.Since(began); took > 5*time.Second {
			s.Errorf("the refusals took %v", took)
		}
		s.holds("/dir/file", []byte("old"))
	})
}

func TestNewNamesWhatIsWrong(t *testing.T) {
	token := api.Token{}.Text()
	for want, config := range map[string]Config{
		"not an API token": {},
		"names no node":    {Token: token},
		"write HOST:PORT":  {Token: token, Addrs: []string{"a:1", "b"}},
		"is negative":      {Token: token, Addrs: []string{"a:1"}, Patience: -1},
	} {
		if _, err := New(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestListGoesOnAtAnotherNode(t *testing.T) {
	simulate(t, func(s *site) {
		for i := range api.MaxPageSize + 1 {
			must(s, errOf(s.tree.Write(s.ctx, bypath.Write{Verb: bypath.Put, Path: fmt.Sprint("/", i)})))
		}
		seen, yielded := map[string]bool{}, 0
		for info, err := range s.List(s.ctx, "/") {
			must(s, err)
			s.a.stop()
			seen[info.Name] = true
			yielded++
		}
		if len(seen) != api.MaxPageSize+1 || yielded != len(seen) {
			s.Errorf("listed %d entries, of which %d differ", yielded, len(seen))
		}
	})
}

func TestFS(t *testing.T) {
	simulate(t, func(s *site) {
		s.put("/outside", "x")
		s.put("/top/empty", "")
		s.put("/top/a/text", "hello, world")
		s.put("/top/a/b/more", "more")
		must(s, errOf(s.Mkdir(s.ctx, "/top/hollow")))
		for _, c := range []*Client{s.Client, begin(s, s.Client, "monotonic")} {
			tree := c.FS(s.ctx, "/top")
			must(s, fstest.TestFS(tree, "empty", "a/text", "a/b/more", "hollow"))
			if _, err := tree.Open("../outside"); !errors.Is(err, fs.ErrInvalid) {
				s.Errorf("opening a file outside: %v", err)
			}
			if _, err := tree.Open("a/none"); !errors.Is(err, fs.ErrNotExist) || !strings.HasPrefix(err.Error(), "open a/none: ") {
				s.Errorf("opening a missing file: %v", err)
			}
		}
	})
}
