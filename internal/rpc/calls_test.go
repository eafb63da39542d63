package rpc_test

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/rpc"
	"github.com/fluidfs/fluidfs/internal/rpc/rpctest"
	"github.com/fluidfs/fluidfs/meta"
)

func TestConditions(t *testing.T) {
	simulate(t, func(w *world) {
		u := w.owner
		old, now := u.put("/d/f", "a").GetVersion(), u.put("/d/f", "b").GetVersion()
		u.put("/g", "")
		w.want(errOf(u.Put(u.ctx, &api.PutRequest{Path: "/d/f", IfVersion: old})), codes.Aborted)
		w.want(errOf(u.Put(u.ctx, &api.PutRequest{Path: "/d/f", IfAbsent: true})), codes.AlreadyExists)
		w.want(errOf(u.Append(u.ctx, &api.AppendRequest{Path: "/d/f", IfVersion: old})), codes.Aborted)
		w.want(errOf(u.Append(u.ctx, &api.AppendRequest{Path: "/d/f", IfSize: new(uint64(0))})), codes.Aborted)
		w.want(errOf(u.Delete(u.ctx, &api.DeleteRequest{Path: "/d/f", IfVersion: old})), codes.Aborted)
		w.want(errOf(u.Rename(u.ctx, &api.RenameRequest{Path: "/d/f", NewPath: "/h", IfVersion: old})), codes.Aborted)
		w.want(errOf(u.Rename(u.ctx, &api.RenameRequest{Path: "/d/f", NewPath: "/g", IfAbsent: true})), codes.AlreadyExists)
		w.want(errOf(u.get(&api.GetRequest{Path: "/d/f", Version: old})), codes.Aborted)
		w.want(errOf(u.Delete(u.ctx, &api.DeleteRequest{Path: "/"})), codes.InvalidArgument)
		w.wantReason(errOf(u.Delete(u.ctx, &api.DeleteRequest{Path: "/d"})), codes.FailedPrecondition, api.Reason_REASON_NOT_EMPTY)
		w.wantReason(u.stat("/g/x"), codes.FailedPrecondition, api.Reason_REASON_NOT_DIRECTORY)
		w.must(errOf(u.Append(u.ctx, &api.AppendRequest{Path: "/d/f", Data: []byte("c"), IfVersion: now, IfSize: new(uint64(1))})))
		w.holds("/d/f", "bc")
	})
}

func TestARequestIDBelongsToItsTokenAndPath(t *testing.T) {
	simulate(t, func(w *world) {
		other := w.user("/", rpc.Append)
		for _, u := range []user{w.owner, w.owner, other, other} {
			for _, path := range []string{"/a", "/b"} {
				w.must(errOf(u.Append(u.ctx, &api.AppendRequest{Path: path, Data: []byte("x"), Options: &api.WriteOptions{RequestId: "1"}})))
			}
		}
		w.holds("/a", "xx")
		w.holds("/b", "xx")
	})
}

func TestRanges(t *testing.T) {
	simulate(t, func(w *world) {
		text := strings.Repeat("0123456789", 60_000)
		w.owner.put("/f", text)
		for _, c := range []struct {
			offset, length uint64
			want           string
		}{
			{0, 0, text}, {3, 4, "3456"}, {1, 512 << 10, text[1:][:512<<10]}, {599_998, 5, "89"}, {599_998, math.MaxUint64, "89"},
			{600_000, 0, ""}, {math.MaxUint64, math.MaxUint64, ""},
		} {
			if got, err := w.owner.get(&api.GetRequest{Path: "/f", Offset: c.offset, Length: c.length}); err != nil || string(got) != c.want {
				w.Errorf("%d bytes at %d: got %d bytes, %v", c.length, c.offset, len(got), err)
			}
		}
	})
}

func (u user) names(path string, pageSize uint32) (names []string) {
	for r := (&api.ListRequest{Path: path, PageSize: pageSize}); ; {
		page, err := u.List(u.ctx, r)
		u.w.must(err)
		for _, info := range page.GetEntries() {
			names = append(names, info.GetName())
		}
		if r.PageToken = page.GetNextPageToken(); r.PageToken == "" {
			return names
		}
	}
}

// longLinks has the longest targets that there can be.
type longLinks struct{ *rpctest.Tree }

func (l longLinks) List(ctx context.Context, path string, cursor []byte, limit int, demands []bypath.Demand) (bypath.Page, bypath.Served, error) {
	page, served, err := l.Tree.List(ctx, path, cursor, limit, demands)
	for i := range page.Entries {
		page.Entries[i].Target = strings.Repeat("x", meta.MaxTargetBytes)
	}
	return page, served, err
}

func TestListingsComeInPagesThatFit(t *testing.T) {
	want := []string{}
	simulateWith(t, func() longLinks {
		tree := rpctest.NewTree()
		for i := range 1100 {
			name := fmt.Sprintf("%04d\xff", i)
			if _, err := tree.Write(t.Context(), bypath.Write{Verb: bypath.Put, Path: "/" + name}); err != nil {
				t.Error(err)
			}
			want = append(want, api.EscapePath(name))
		}
		return longLinks{tree}
	}, 0, func(w *world) {
		for _, size := range []uint32{200, math.MaxUint32} {
			if got := w.owner.names("/", size); !slices.Equal(got, want) {
				w.Errorf("pages of %d: got %d names", size, len(got))
			}
		}
		w.must(w.owner.stat("/" + want[0]))
		w.want(errOf(w.owner.List(w.owner.ctx, &api.ListRequest{Path: "/", PageToken: "?"})), codes.InvalidArgument)
	})
}

func TestAWatchResumesAndShowsNothingOutside(t *testing.T) {
	simulate(t, func(w *world) {
		o, u := w.owner, w.user("/a/in", rpc.Read)
		o.put("/a/in/f", "")
		_, cursor, err := u.watch("/a/in", "")
		w.must(err)
		o.put("/secret", "")
		for _, r := range [][2]string{{"/a/in/f", "/a/in/g"}, {"/secret", "/a/in/h"}, {"/a/in/g", "/hidden"}, {"/a", "/b"}, {"/b", "/a"}} {
			w.must(errOf(o.Rename(o.ctx, &api.RenameRequest{Path: r[0], NewPath: r[1]})))
		}
		stream, _, err := u.watch("/a/in", cursor)
		w.must(err)
		response, err := stream.Recv()
		w.must(err)
		var got []string
		for _, e := range response.GetEvents() {
			got = append(got, fmt.Sprint(e.GetChange(), " ", e.GetOldPath(), ">", e.GetPath()))
		}
		if want := []string{
			"CHANGE_RENAMED /a/in/f>/a/in/g", "CHANGE_CREATED >/a/in/h", "CHANGE_DELETED >/a/in/g", "CHANGE_DELETED >/a/in", "CHANGE_CREATED >/a/in",
		}; !slices.Equal(got, want) {
			w.Errorf("got %q", got)
		}
	})
}

func TestRefusedReadsSayWhatTheNodeHas(t *testing.T) {
	simulate(t, func(w *world) {
		u := w.owner
		at := u.put("/f", "").GetReplicas()[0].GetPositions()[0]
		ahead := &api.Consistency{AtLeast: []*api.Position{{Container: at.GetContainer(), Index: at.GetIndex() + 1}}}
		behind := w.want(errOf(u.Stat(u.ctx, &api.StatRequest{Path: "/f", Consistency: []*api.Consistency{ahead}})), codes.Unavailable)
		absent := w.want(errOf(u.get(&api.GetRequest{Path: "/g", Consistency: []*api.Consistency{ahead, {}}})), codes.NotFound)
		if behind.GetReason() != api.Reason_REASON_BEHIND || absent.GetServed().GetMet() != 1 {
			w.Errorf("got %v and %v", behind, absent)
		}
		for _, r := range []*api.Refusal{behind, absent} {
			if !proto.Equal(r.GetServed().GetReplicas()[0].GetPositions()[0], at) {
				w.Errorf("got %v, want %v", r, at)
			}
		}
	})
}

// scripted answers a Stat with the next error, and a Probe with two containers.
type scripted struct {
	bypath.Tree
	errs chan error
}

func (s scripted) Stat(context.Context, string, []bypath.Demand) (bypath.Info, bypath.Served, error) {
	return bypath.Info{}, bypath.Served{}, <-s.errs
}

func (scripted) Probe(context.Context, string, bool) ([]bypath.Replica, error) {
	return []bypath.Replica{{Path: "/", Age: bypath.Unbounded}, {Path: "/in", Age: time.Nanosecond}}, nil
}

func TestErrorsTellOnlyTheirCause(t *testing.T) {
	simulateWith(t, func() scripted {
		errs := make(chan error, 3)
		errs <- fmt.Errorf("/secret: %w", syscall.ENOSPC)
		errs <- status.Error(codes.PermissionDenied, "/secret")
		errs <- fmt.Errorf("/secret: %w", bypath.LostError{Position: bypath.Position{Index: 7}})
		return scripted{errs: errs}
	}, 0, func(w *world) {
		for _, code := range []codes.Code{codes.ResourceExhausted, codes.Internal, codes.DataLoss} {
			err := w.owner.stat("/")
			if detail := w.want(err, code); strings.Contains(err.Error(), "secret") || code == codes.DataLoss && detail.GetLost().GetIndex() != 7 {
				w.Errorf("got %v, with %v", err, detail)
			}
		}
	})
}

func TestAnAgeIsRoundedUpOrLeftOut(t *testing.T) {
	simulateWith(t, func() scripted { return scripted{} }, 0, func(w *world) {
		u := w.user("/in", rpc.Append)
		response, err := u.Probe(u.ctx, &api.ProbeRequest{})
		w.must(err)
		if got := response.GetReplicas(); len(got) != 2 || got[0].AgeMicros != nil || got[1].GetAgeMicros() != 1 {
			w.Errorf("got %v", got)
		}
	})
}
