package rpc_test

import (
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health/grpc_health_v1"
	reflection "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/internal/rpc"
	"github.com/fluidfs/fluidfs/internal/rpc/rpctest"
)

func TestSizeLimits(t *testing.T) {
	simulate(t, func(w *world) {
		u := w.owner
		largest := func() *api.PutRequest {
			return &api.PutRequest{Path: strings.Repeat("/x", api.MaxPathBytes/2), Data: make([]byte, api.MaxDataBytes), Options: &api.WriteOptions{
				RequestId: strings.Repeat("x", api.MaxRequestIDBytes),
			}}
		}
		w.must(errOf(u.Put(u.ctx, largest())))
		for _, grow := range []func(*api.PutRequest){
			func(r *api.PutRequest) { r.Path += "x" },
			func(r *api.PutRequest) { r.Data = append(r.Data, 0) },
			func(r *api.PutRequest) { r.Options.RequestId += "x" },
		} {
			r := largest()
			grow(r)
			w.want(errOf(u.Put(u.ctx, r)), codes.InvalidArgument)
		}
		w.want(errOf(u.Put(u.ctx, &api.PutRequest{Path: "/f", Data: make([]byte, api.MaxMessageBytes)})), codes.ResourceExhausted)
		w.want(errOf(u.Stat(u.ctx, &api.StatRequest{Path: "/", Consistency: make([]*api.Consistency, api.MaxConsistencies+1)})), codes.InvalidArgument)
		for count, code := range map[int]codes.Code{api.MaxPositions: codes.OK, api.MaxPositions + 1: codes.InvalidArgument} {
			position := &api.Position{Container: 1 << 13, Origin: 1 << 14, Generation: 1 << 32, Index: 1 << 62}
			demand := &api.Consistency{AtLeast: slices.Repeat([]*api.Position{position}, count)}
			w.want(errOf(u.Stat(u.ctx, &api.StatRequest{Path: "/", Consistency: slices.Repeat([]*api.Consistency{demand}, api.MaxConsistencies)})), code)
		}
		w.want(errOf(u.Missing(u.ctx, &api.MissingRequest{Path: "/f", Chunks: slices.Repeat(chunksOf("x"), api.MaxChunks+1)})), codes.InvalidArgument)
	})
}

func TestEachTokenHasItsOwnRate(t *testing.T) {
	simulateWith(t, rpctest.NewTree, 10, func(w *world) {
		for range 10 {
			w.must(w.owner.stat("/"))
		}
		w.wantReason(w.owner.stat("/"), codes.ResourceExhausted, api.Reason_REASON_BUSY)
		w.must(w.user("/", all).stat("/"))
		time.Sleep(time.Second / 10)
		w.must(w.owner.stat("/"))
	})
}

func TestUploadsAreLimitedAndCrowdOutNothing(t *testing.T) {
	simulate(t, func(w *world) {
		var u user
		for range 4 {
			u = w.user("/", rpc.Write)
			for range 32 {
				u.send(startAt("/f"))
			}
			synctest.Wait()
			w.wantReason(u.upload(startAt("/f")), codes.ResourceExhausted, api.Reason_REASON_BUSY)
		}
		w.wantReason(w.owner.upload(startAt("/f")), codes.ResourceExhausted, api.Reason_REASON_BUSY)
		u.put("/g", "")
		w.Revoke(u.token)
		synctest.Wait()
		w.must(w.owner.upload(startAt("/f")))
	})
}

// A call counts from its start, so these send no request.
func TestCallsAtOnceAreLimited(t *testing.T) {
	for method, limit := range map[string]struct{ perToken, perNode int }{
		api.Files_Stat_FullMethodName:              {256, 1024},
		api.Files_Watch_FullMethodName:             {perToken: 256}, // to fill a node would take long
		grpc_health_v1.Health_Check_FullMethodName: {256, 256},
	} {
		simulate(t, func(w *world) {
			open := func(u user) grpc.ClientStream {
				stream, err := u.conn.NewStream(u.ctx, &grpc.StreamDesc{ClientStreams: true}, method)
				w.must(err)
				return stream
			}
			refused := func(u user) {
				synctest.Wait()
				w.wantReason(open(u).RecvMsg(new(api.StatResponse)), codes.ResourceExhausted, api.Reason_REASON_BUSY)
			}
			var last grpc.ClientStream
			for range max(limit.perNode/limit.perToken, 1) {
				u := w.user("/", all)
				for range limit.perToken {
					last = open(u)
				}
				refused(u)
			}
			if limit.perNode > 0 {
				refused(w.owner)
			}
			w.must(last.CloseSend())
			if err := last.RecvMsg(new(api.StatResponse)); status.Code(err) == codes.ResourceExhausted {
				w.Errorf("%s within the limits: %v", method, err)
			}
			w.must(w.owner.upload(startAt("/f")))
		})
	}
}

func TestLookUpsOfUnknownTokensAreLimited(t *testing.T) {
	simulate(t, func(w *world) {
		w.must(w.owner.stat("/")) // so that its token is known
		time.Sleep(time.Second)
		u := w.owner
		u.ctx = bearing(w.Context(), api.Token{}.Text())
		for range 256 {
			w.want(u.stat("/"), codes.Unauthenticated)
		}
		w.wantReason(u.stat("/"), codes.ResourceExhausted, api.Reason_REASON_BUSY)
		w.must(w.owner.stat("/"))
		time.Sleep(time.Second / 100)
		w.want(u.stat("/"), codes.Unauthenticated)
	})
}

func TestHealthAndReflectionNeedNoToken(t *testing.T) {
	simulate(t, func(w *world) {
		service := api.Files_ServiceDesc.ServiceName
		health, err := grpc_health_v1.NewHealthClient(w.owner.conn).Check(w.Context(), &grpc_health_v1.HealthCheckRequest{Service: service})
		if w.must(err); health.GetStatus() != grpc_health_v1.HealthCheckResponse_SERVING {
			w.Error(health)
		}
		stream, err := reflection.NewServerReflectionClient(w.owner.conn).ServerReflectionInfo(w.Context())
		w.must(err)
		for _, r := range []*reflection.ServerReflectionRequest{
			{MessageRequest: &reflection.ServerReflectionRequest_ListServices{}},
			{MessageRequest: &reflection.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: service}},
		} {
			w.must(stream.Send(r))
			response, err := stream.Recv()
			if w.must(err); response.GetErrorResponse() != nil || !strings.Contains(response.String(), service) {
				w.Error(response)
			}
		}
	})
}

func TestStoppingSendsClientsElsewhere(t *testing.T) {
	simulate(t, func(w *world) {
		watch, _, err := w.owner.watch("/", "")
		w.must(err)
		w.stop()
		w.want(errOf(watch.Recv()), codes.Unavailable)
	})
}

// BenchmarkPut counts the work of both ends, for 100 bytes from each of 64 callers.
func BenchmarkPut(b *testing.B) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		b.Fatal(err)
	}
	cluster := rpctest.NewCluster(b)
	cluster.CallsPerSecond = 1 << 30
	cluster.Serve(listener, rpctest.NewTree())
	token := cluster.Token("/", all, time.Hour)
	conn, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(credentials.NewTLS(token.TLS())))
	if err != nil {
		b.Fatal(err)
	}
	defer conn.Close()
	ctx, request := bearing(b.Context(), token.Text()), &api.PutRequest{Path: "/key", Data: make([]byte, 100)}
	var callers sync.WaitGroup
	var done atomic.Int64
	b.ReportAllocs()
	b.ResetTimer()
	for range 64 {
		callers.Go(func() {
			for done.Add(1) <= int64(b.N) {
				if _, err := api.NewFilesClient(conn).Put(ctx, request); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	callers.Wait()
}
