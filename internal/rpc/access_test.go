package rpc_test

import (
	"context"
	"errors"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/internal/rpc"
	"github.com/fluidfs/fluidfs/internal/rpc/rpctest"
)

// calls has every way to name a path, with the rights of which each needs one.
var calls = map[string]struct {
	oneOf rpc.Rights
	call  func(u user, path string) error
}{
	"Put": {rpc.Write, func(u user, path string) error { return errOf(u.Put(u.ctx, &api.PutRequest{Path: path})) }},
	"Put new": {rpc.Write | rpc.Append, func(u user, path string) error {
		return errOf(u.Put(u.ctx, &api.PutRequest{Path: path, IfAbsent: true}))
	}},
	"Upload": {rpc.Write, func(u user, path string) error { return u.upload(startAt(path)) }},
	"Upload new": {rpc.Write | rpc.Append, func(u user, path string) error {
		return u.upload(start(&api.PutRequest{Path: path, IfAbsent: true}))
	}},
	"Missing": {rpc.Write | rpc.Append, func(u user, path string) error { return errOf(u.Missing(u.ctx, &api.MissingRequest{Path: path})) }},
	"Append":  {rpc.Write | rpc.Append, func(u user, path string) error { return errOf(u.Append(u.ctx, &api.AppendRequest{Path: path})) }},
	"Mkdir":   {rpc.Write | rpc.Append, func(u user, path string) error { return errOf(u.Mkdir(u.ctx, &api.MkdirRequest{Path: path})) }},
	"Rename": {rpc.Write, func(u user, path string) error {
		return errOf(u.Rename(u.ctx, &api.RenameRequest{Path: path, NewPath: "/in/other"}))
	}},
	"Rename to": {rpc.Write, func(u user, path string) error {
		return errOf(u.Rename(u.ctx, &api.RenameRequest{Path: "/in/other", NewPath: path}))
	}},
	"Delete": {rpc.Write, func(u user, path string) error { return errOf(u.Delete(u.ctx, &api.DeleteRequest{Path: path})) }},
	"Get":    {rpc.Read, func(u user, path string) error { return errOf(u.get(&api.GetRequest{Path: path})) }},
	"Stat":   {rpc.Read, user.stat},
	"List":   {rpc.Read, func(u user, path string) error { return errOf(u.List(u.ctx, &api.ListRequest{Path: path})) }},
	"Watch": {rpc.Read, func(u user, path string) error {
		_, _, err := u.watch(path, "")
		return err
	}},
	"Probe": {all | rpc.Append, func(u user, path string) error { return errOf(u.Probe(u.ctx, &api.ProbeRequest{Path: path})) }},
}

func TestEveryMethodIsInTheTableOfCalls(t *testing.T) {
	var methods []string
	for _, m := range api.Files_ServiceDesc.Methods {
		methods = append(methods, m.MethodName)
	}
	for _, m := range api.Files_ServiceDesc.Streams {
		methods = append(methods, m.StreamName)
	}
	for _, name := range methods {
		if _, ok := calls[name]; !ok {
			t.Errorf("%s is not among %v", name, slices.Sorted(maps.Keys(calls)))
		}
	}
}

func TestEachCallNeedsItsRight(t *testing.T) {
	simulate(t, func(w *world) {
		for _, right := range []rpc.Rights{rpc.Read, rpc.Write, rpc.Append} {
			u := w.user("/in", right)
			for name, c := range calls {
				if err := c.call(u, "/in/file"); (status.Code(err) == codes.PermissionDenied) != (c.oneOf&right == 0) {
					w.Errorf("%s with %v: %v", name, right.Names(), err)
				}
			}
		}
	})
}

func TestNoPathLeadsOutOfThePrefix(t *testing.T) {
	simulate(t, func(w *world) {
		w.owner.put("/out", "secret")
		w.owner.put("/in/other", "mine")
		u := w.user("/in", all)
		for code, paths := range map[codes.Code][]string{
			codes.PermissionDenied: {"/", "/out", "/absent", "/inn", "/i", "/in\x00ff"},
			codes.InvalidArgument: {
				"/in/../out", "/in/..", "/in/./x", "/in//x", "/in/", "in/x", "//in", "/in/\x002e\x002e/out", "/in/x\x00", "/in/\x00FF",
				"/in/" + strings.Repeat("x", api.MaxPathBytes),
			},
		} {
			for _, path := range paths {
				for name, c := range calls {
					if err := c.call(u, path); status.Code(err) != code {
						w.Errorf("%s %.40q: got %v, want %v", name, path, err, code)
					}
				}
			}
		}
		w.holds("/out", "secret")
		w.holds("/in/other", "mine")
	})
}

func TestEachCallNeedsAGoodToken(t *testing.T) {
	simulate(t, func(w *world) {
		u, altered, revoked := w.owner, w.owner.token, w.Token("/", all, time.Hour)
		altered.Secret[0]++
		w.Revoke(revoked)
		synctest.Wait()
		for _, u.ctx = range []context.Context{
			w.Context(), bearing(w.Context(), ""), bearing(w.Context(), u.token.Text()[:40]), bearing(w.Context(), altered.Text()),
			bearing(w.Context(), revoked.Text()), bearing(w.Context(), w.Token("/", all, 0).Text()),
		} {
			for _, c := range calls {
				w.want(c.call(u, "/in/file"), codes.Unauthenticated)
			}
		}
		w.want(w.owner.stat("/in"), codes.NotFound)
	})
}

func TestAClientTellsNothingToAnotherCluster(t *testing.T) {
	simulate(t, func(w *world) {
		err := w.connect(rpctest.NewCluster(w.T).Token("/", all, time.Hour)).stat("/")
		if w.want(err, codes.Unavailable); !strings.Contains(err.Error(), "not of the cluster") {
			w.Error(err)
		}
	})
}

func TestTheEndOfATokenEndsItsCalls(t *testing.T) {
	for name, end := range map[string]func(*world, api.Token){
		"revoked": func(w *world, token api.Token) { w.Revoke(token) },
		"expired": func(*world, api.Token) { time.Sleep(time.Minute) },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				const size = 4 << 20
				piece := data(make([]byte, size/4))
				w.must(w.owner.upload(startAt("/big"), piece, piece, piece, piece))
				u := w.connect(w.Token("/", all, time.Minute))
				watch, _, err := u.watch("/", "")
				w.must(err)
				upload := u.send(startAt("/late"))
				get, err := u.Get(u.ctx, &api.GetRequest{Path: "/big"})
				w.must(err)
				silent, err := u.conn.NewStream(u.ctx, &grpc.StreamDesc{ClientStreams: true}, api.Files_Put_FullMethodName)
				w.must(err)
				synctest.Wait()

				end(w, u.token)
				synctest.Wait()
				w.want(errOf(watch.Recv()), codes.Unauthenticated)
				w.want(errOf(upload.CloseAndRecv()), codes.Unauthenticated)
				w.want(silent.RecvMsg(new(api.WriteResponse)), codes.Unauthenticated)
				var got int
				for err == nil {
					var response *api.GetResponse
					response, err = get.Recv()
					got += len(response.GetData())
				}
				if errors.Is(err, io.EOF) || got == size {
					w.Errorf("read %d bytes, and then %v", got, err)
				}
				w.want(w.owner.stat("/late"), codes.NotFound)
			})
		})
	}
}
