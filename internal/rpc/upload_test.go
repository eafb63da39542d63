package rpc_test

import (
	"crypto/sha256"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"google.golang.org/grpc/codes"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/internal/rpc"
)

func data[T string | []byte](d T) *api.UploadRequest {
	return &api.UploadRequest{Part: &api.UploadRequest_Data{Data: []byte(d)}}
}

func named(c *api.Chunk) *api.UploadRequest {
	return &api.UploadRequest{Part: &api.UploadRequest_Chunk{Chunk: c}}
}

func chunksOf(pieces ...string) (chunks []*api.Chunk) {
	var offset uint64
	for _, piece := range pieces {
		sum := sha256.Sum256([]byte(piece))
		chunks = append(chunks, &api.Chunk{Offset: offset, Size: uint32(len(piece)), Sha256: sum[:]})
		offset += uint64(len(piece))
	}
	return chunks
}

func (u user) lacks(path string, chunks []*api.Chunk, want ...uint32) {
	u.w.Helper()
	response, err := u.Missing(u.ctx, &api.MissingRequest{Path: path, Chunks: chunks})
	if u.w.must(err); !slices.Equal(response.GetMissing(), want) {
		u.w.Fatalf("missing %v, want %v", response.GetMissing(), want)
	}
}

func TestAnUploadResumes(t *testing.T) {
	for _, noticed := range []bool{true, false} {
		t.Run(fmt.Sprint("noticed=", noticed), func(t *testing.T) {
			simulate(t, func(w *world) {
				u, chunks := w.user("/", rpc.Write), chunksOf("one ", "two ", "three")
				u.lacks("/f", chunks, 0, 1, 2)
				u.send(start(&api.PutRequest{Path: "/f", Data: []byte("on")}), data("e two th"))
				synctest.Wait()
				for range 10 { // attempts that get nowhere
					u.send(startAt("/f"))
					synctest.Wait()
				}
				if noticed {
					w.must(u.conn.Close())
					synctest.Wait()
				}
				w.want(w.owner.stat("/f"), codes.NotFound)

				u = w.connect(u.token)
				u.lacks("/f", chunks, 2)
				w.must(u.upload(startAt("/f"), named(chunks[0]), named(chunks[1]), data("three")))
				w.holds("/f", "one two three")
				u.lacks("/f", chunks)
			})
		})
	}
}

func TestAnEditSendsOnlyWhatChanged(t *testing.T) {
	simulate(t, func(w *world) {
		w.owner.put("/f", "one two three")
		u, chunks := w.user("/", all), chunksOf("one ", "TWO ", "three")
		u.lacks("/f", chunks, 1)
		w.must(u.upload(startAt("/f"), named(chunks[2]), data(" and "), named(chunks[0])))
		w.holds("/f", "three and one ")
	})
}

func TestAHashNeitherReadsNorReveals(t *testing.T) {
	simulate(t, func(w *world) {
		chunks := chunksOf("secret")
		w.must(w.owner.upload(startAt("/out"), data("secret")))
		w.must(w.owner.upload(startAt("/in/unreadable"), data("secret")))
		w.owner.send(startAt("/in/unfinished"), data("secret"))
		synctest.Wait()
		for _, c := range []struct {
			rights rpc.Rights
			path   string
		}{{all, "/in/new"}, {all, "/in/unfinished"}, {rpc.Write, "/in/unreadable"}} {
			u := w.user("/in", c.rights)
			u.lacks(c.path, chunks, 0)
			w.wantReason(u.upload(startAt(c.path), named(chunks[0])), codes.FailedPrecondition, api.Reason_REASON_CHUNK_MISSING)
		}
	})
}

func TestABadUploadChangesNothing(t *testing.T) {
	simulate(t, func(w *world) {
		w.owner.put("/f", "old")
		sum := chunksOf("old")[0].GetSha256()
		for _, parts := range [][]*api.UploadRequest{
			{}, {data("x")}, {startAt("/f"), startAt("/f")}, {startAt("/f"), {}},
			{startAt("/f"), data(strings.Repeat("x", api.MaxDataBytes+1))},
			{startAt("/f"), named(&api.Chunk{Size: 3, Sha256: sum[1:]})},
			{startAt("/f"), named(&api.Chunk{Sha256: sum})},
			{startAt("/f"), named(&api.Chunk{Size: math.MaxUint32, Sha256: sum})},
		} {
			w.want(w.owner.upload(parts...), codes.InvalidArgument)
		}
		w.owner.lacks("/f", []*api.Chunk{{Offset: math.MaxUint64, Size: 3, Sha256: sum}, {Offset: 1, Size: 3, Sha256: sum}}, 0, 1)
		w.holds("/f", "old")
	})
}
