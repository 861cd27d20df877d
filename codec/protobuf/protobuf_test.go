package protobuf_test

import (
	"math"
	"reflect"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/structpb"
	"pgregory.net/rapid"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/protobuf"
	"github.com/cached/cached/internal/coder"
	_ "github.com/cached/cached/internal/testkit/seeded"
)

func through[V any](c codec.Codec, value V) (got V, err error) {
	k := coder.New(reflect.TypeFor[V](), c, func(message string, _ ...any) { panic(message) })
	data, err := k.Encode(&value)
	if err == nil {
		_, err = k.Decode(data, k.Shape(), &got)
		clear(data) // A decoded value must not point into its bytes.
	}
	return got, err
}

// drawValue makes a message that is one oneof, at every level.
func drawValue(t *rapid.T, depth int) *structpb.Value {
	text := rapid.OneOf(rapid.String(), rapid.String(), rapid.Just("caf\xe9"))
	switch kind := rapid.IntRange(0, 5).Draw(t, "kind"); {
	case kind == 0 && depth > 0:
		fields := map[string]*structpb.Value{text.Draw(t, "key"): drawValue(t, depth-1)}
		return structpb.NewStructValue(&structpb.Struct{Fields: fields})
	case kind == 1 && depth > 0:
		values := []*structpb.Value{drawValue(t, depth-1), drawValue(t, depth-1)}
		return structpb.NewListValue(&structpb.ListValue{Values: values})
	case kind == 2:
		return structpb.NewStringValue(text.Draw(t, "text"))
	case kind == 3:
		return structpb.NewNumberValue(rapid.OneOf(rapid.Float64(), rapid.Just(math.NaN())).Draw(t, "number"))
	case kind == 4:
		return structpb.NewBoolValue(false)
	}
	return &structpb.Value{}
}

func TestEveryMessageComesBackEqualOrIsRefused(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		value := drawValue(t, 3)
		got, err := through(protobuf.Codec, value)
		if _, invalid := proto.Marshal(value); invalid != nil {
			require.ErrorIs(t, err, coder.ErrAltered)
			require.NotContains(t, err.Error(), "caf")
			return
		}
		require.NoError(t, err)
		require.True(t, proto.Equal(value, got), "%v came back as %v", value, got)
	})
}

func TestNilAndEmptyMessagesStayApart(t *testing.T) {
	got, err := through[*structpb.Value](protobuf.Codec, nil)
	require.NoError(t, err)
	assert.Nil(t, got)
	got, err = through(protobuf.Codec, &structpb.Value{})
	require.NoError(t, err)
	assert.NotNil(t, got)
	data, err := protobuf.Codec.Marshal(&got)
	require.NoError(t, err)
	assert.NotNil(t, data, "to a store, nil is no value")
}

func TestUnknownFieldsSurvive(t *testing.T) {
	data, err := protobuf.Codec.Marshal(&durationpb.Duration{Seconds: 5})
	require.NoError(t, err)
	older := &emptypb.Empty{}
	require.NoError(t, protobuf.Codec.Unmarshal(data, older))
	older, err = through(protobuf.Codec, older)
	require.NoError(t, err)
	assert.Equal(t, data, []byte(older.ProtoReflect().GetUnknown()))
}

func TestCycleAndMissingRequiredFieldAreRefused(t *testing.T) {
	list := &structpb.ListValue{}
	list.Values = []*structpb.Value{structpb.NewListValue(list)}
	_, err := through(protobuf.Codec, list)
	require.ErrorIs(t, err, coder.ErrAltered)
	_, err = through(protobuf.Codec, &descriptorpb.UninterpretedOption_NamePart{})
	require.ErrorIs(t, err, coder.ErrAltered)
}

func TestOtherTypesAndBadBytesAreErrors(t *testing.T) {
	for _, target := range []any{nil, new("text"), new(*int), new(proto.Message), (**emptypb.Empty)(nil)} {
		_, err := protobuf.Codec.Marshal(target)
		require.ErrorContains(t, err, "pointer to a generated message")
		require.ErrorContains(t, protobuf.Codec.Unmarshal(nil, target), "pointer to a generated message")
	}
	require.Error(t, protobuf.Codec.Unmarshal([]byte{0, 0}, new(*emptypb.Empty)))
}

func TestJSONStillTakesAMessageWithoutAOneof(t *testing.T) {
	for _, value := range []*durationpb.Duration{{}, {Seconds: 5}} {
		proto.Size(value) // It fills the message's unexported fields.
		got, err := through(codec.JSON, value)
		require.NoError(t, err)
		assert.True(t, proto.Equal(value, got))
	}
	type withoutMethods structpb.Value
	_, err := through(codec.JSON, &withoutMethods{Kind: &structpb.Value_BoolValue{}})
	require.ErrorIs(t, err, coder.ErrAltered)
}

func TestImportRegistersTheCodec(t *testing.T) {
	found, ok := coder.Lookup("protobuf")
	require.True(t, ok)
	assert.Equal(t, protobuf.Codec, found)
	_, ok = coder.Lookup("other")
	assert.False(t, ok)
}
