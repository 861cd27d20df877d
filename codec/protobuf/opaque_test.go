package protobuf_test

import (
	"reflect"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/runtime/protoimpl"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/dynamicpb"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/protobuf"
	"github.com/cached/cached/internal/coder"
	"github.com/cached/cached/internal/sizeof"
)

// node is laid out as protoc-gen-go lays out a message of the opaque API.
//
//nolint:revive // The library finds the fields by these names.
type node struct {
	state                  protoimpl.MessageState `protogen:"opaque.v1"`
	xxx_hidden_Next        *node                  `protobuf:"bytes,1,opt,name=next"`
	xxx_hidden_Lazy        *node                  `protobuf:"bytes,2,opt,name=lazy"`
	xxx_hidden_Children    *[]*node               `protobuf:"bytes,3,rep,name=children"`
	xxx_hidden_Named       map[string]*node       `protobuf:"bytes,4,rep,name=named" protobuf_key:"bytes,1,opt,name=key" protobuf_val:"bytes,2,opt,name=value"`
	xxx_hidden_Data        []byte                 `protobuf:"bytes,5,opt,name=data"`
	XXX_lazyUnmarshalInfo  protoimpl.LazyUnmarshalInfo
	XXX_raceDetectHookData protoimpl.RaceDetectHookData
	XXX_presence           [1]uint32
	extensionFields        protoimpl.ExtensionFields
	unknownFields          protoimpl.UnknownFields
	sizeCache              protoimpl.SizeCache
}

const nodeFile = `name: "node.proto"
message_type {
	name: "Node"
	field { name: "next" number: 1 label: LABEL_OPTIONAL type: TYPE_MESSAGE type_name: ".Node" }
	field { name: "lazy" number: 2 label: LABEL_OPTIONAL type: TYPE_MESSAGE type_name: ".Node" options { lazy: true } }
	field { name: "children" number: 3 label: LABEL_REPEATED type: TYPE_MESSAGE type_name: ".Node" }
	field { name: "named" number: 4 label: LABEL_REPEATED type: TYPE_MESSAGE type_name: ".Node.NamedEntry" }
	field { name: "data" number: 5 label: LABEL_OPTIONAL type: TYPE_BYTES }
	nested_type {
		name: "NamedEntry"
		field { name: "key" number: 1 label: LABEL_OPTIONAL type: TYPE_STRING }
		field { name: "value" number: 2 label: LABEL_OPTIONAL type: TYPE_MESSAGE type_name: ".Node" }
		options { map_entry: true }
	}
	extension_range { start: 100 end: 101 }
}
extension { name: "extra" number: 100 label: LABEL_OPTIONAL type: TYPE_MESSAGE type_name: ".Node" extendee: ".Node" }`

var (
	nodeInfo  = make([]protoimpl.MessageInfo, 2)
	nodeExtra = []protoimpl.ExtensionInfo{
		{
			ExtendedType: (*node)(nil), ExtensionType: (*node)(nil),
			Field: 100, Name: "extra", Tag: "bytes,100,opt,name=extra",
		},
	}
)

func init() {
	var file descriptorpb.FileDescriptorProto
	if err := prototext.Unmarshal([]byte(nodeFile), &file); err != nil {
		panic(err)
	}
	raw, _ := proto.Marshal(&file)
	protoimpl.TypeBuilder{
		File:              protoimpl.DescBuilder{RawDescriptor: raw, NumMessages: 2, NumExtensions: 1},
		GoTypes:           []any{(*node)(nil), nil},
		DependencyIndexes: []int32{0, 0, 0, 1, 0, 0, 0, 7, 7, 6, 5, 0},
		MessageInfos:      nodeInfo,
		ExtensionInfos:    nodeExtra,
	}.Build()
}

func (n *node) ProtoReflect() protoreflect.Message {
	if n == nil {
		return nodeInfo[0].MessageOf(n)
	}
	state := protoimpl.X.MessageStateOf(protoimpl.Pointer(n))
	if state.LoadMessageInfo() == nil {
		state.StoreMessageInfo(&nodeInfo[0])
	}
	return state
}

func (n *node) Reset() {
	*n = node{}
	n.ProtoReflect()
}

func (*node) String() string { return "node" }
func (*node) ProtoMessage()  {}

// link makes to a part of n, by the named field.
func (n *node) link(name protoreflect.Name, to *node) *node {
	m, value := n.ProtoReflect(), protoreflect.ValueOfMessage(to.ProtoReflect())
	switch field := m.Descriptor().Fields().ByName(name); {
	case field == nil:
		proto.SetExtension(n, &nodeExtra[0], to)
	case field.IsList():
		m.Mutable(field).List().Append(value)
	case field.IsMap():
		m.Mutable(field).Map().Set(protoreflect.ValueOfString("key").MapKey(), value)
	default:
		m.Set(field, value)
	}
	return n
}

func leaf(size int) *node {
	m := new(node).ProtoReflect()
	m.Set(m.Descriptor().Fields().ByName("data"), protoreflect.ValueOfBytes(make([]byte, size)))
	return m.Interface().(*node)
}

func chain(field protoreflect.Name, length int, end *node) *node {
	for range length {
		end = new(node).link(field, end)
	}
	return end
}

func TestOpaqueMessageWithACycleIsRefused(t *testing.T) {
	for _, field := range []protoreflect.Name{"next", "lazy", "children", "named", "extra"} {
		loop := new(node)
		_, err := through(protobuf.Codec, loop.link(field, chain(field, 2, loop)))
		require.ErrorIs(t, err, coder.ErrAltered, field)
		require.ErrorContains(t, err, "contains itself", field)

		_, err = through(protobuf.Codec, chain(field, 10_001, leaf(1)))
		require.ErrorContains(t, err, "nested too deeply", field)

		shared := chain(field, 2, leaf(1))
		value := chain(field, 100, new(node).link("next", shared).link("children", shared))
		got, err := through(protobuf.Codec, value)
		require.NoError(t, err, field)
		assert.True(t, proto.Equal(value, got), field)
	}
}

func TestDynamicMessageIsRefusedWhereItCouldNotBeRead(t *testing.T) {
	file, err := protodesc.NewFile(protodesc.ToFileDescriptorProto(structpb.File_google_protobuf_struct_proto),
		new(protoregistry.Files))
	require.NoError(t, err)
	message := dynamicpb.NewMessage(file.Messages().ByName("Value"))
	_, err = through(protobuf.Codec, message)
	require.ErrorIs(t, err, coder.ErrAltered)
	_, err = protobuf.Codec.Marshal(message)
	require.NoError(t, err)
}

func TestJSONRefusesAnOpaqueMessage(t *testing.T) {
	value := leaf(1)
	_, err := coder.New(reflect.TypeOf(value), codec.JSON, nil).Encode(&value)
	require.ErrorIs(t, err, coder.ErrAltered)
}

func TestSizeOfAnOpaqueMessageCountsWhatItHolds(t *testing.T) {
	const size = 100_000
	for _, field := range []protoreflect.Name{"next", "lazy", "children", "named"} {
		built := chain(field, 3, leaf(size))
		assert.InEpsilon(t, size, sizeof.Value(built), 0.1, field)
		decoded, err := through(protobuf.Codec, built)
		require.NoError(t, err)
		assert.GreaterOrEqual(t, sizeof.Value(decoded), size, field)
		assert.Less(t, sizeof.Value(decoded), 3*size, field)

		loop := leaf(size)
		assert.InEpsilon(t, size, sizeof.Value(loop.link(field, loop)), 0.1, field)
	}
}
