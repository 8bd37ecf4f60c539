/* Draws once with each of many shaders: direct3d_game 9|11 COUNT
 *
 * It builds for Windows, and for Linux with native DXVK. The compiled shaders are files in the
 * working folder: vertex0, pixel0, and for Direct3D 11 compute0, and so on up to COUNT. */
#define COBJMACROS
#include <d3d11.h>
#include <stdio.h>
#include <stdlib.h>
#ifdef _WIN32
#include <d3d9.h>
#else
#include <SDL3/SDL.h>
#endif

#define CHECK(call) check(SUCCEEDED(call), #call)

enum {
    SIDE = 64,
    VERTEX_BYTES = 16
};

static DWORD code[1 << 15];
static size_t code_size;

static void check(int worked, const char *what)
{
    if (!worked) {
        fprintf(stderr, "direct3d_game: this failed: %s\n", what);
        exit(1);
    }
}

static void read_code(const char *stage, int number)
{
    char name[32];
    snprintf(name, sizeof name, "%s%d", stage, number);
    FILE *file = fopen(name, "rb");
    check(file != NULL, name);
    code_size = fread(code, 1, sizeof code, file);
    check(feof(file), name);
    fclose(file);
}

static HWND open_window(void)
{
#ifdef _WIN32
    return CreateWindowA("static", "game", WS_POPUP | WS_VISIBLE, 0, 0, SIDE, SIDE, 0, 0, 0, 0);
#else
    check(SDL_Init(SDL_INIT_VIDEO), "SDL_Init");
    return SDL_CreateWindow("game", SIDE, SIDE, SDL_WINDOW_VULKAN);
#endif
}

static void draw_11(ID3D11Device *device, ID3D11DeviceContext *context, int number)
{
    ID3D11VertexShader *vertex;
    ID3D11InputLayout *layout;
    D3D11_INPUT_ELEMENT_DESC position = {"POSITION", 0, DXGI_FORMAT_R32G32B32A32_FLOAT};
    read_code("vertex", number);
    CHECK(ID3D11Device_CreateVertexShader(device, code, code_size, NULL, &vertex));
    CHECK(ID3D11Device_CreateInputLayout(device, &position, 1, code, code_size, &layout));
    ID3D11PixelShader *pixel;
    read_code("pixel", number);
    CHECK(ID3D11Device_CreatePixelShader(device, code, code_size, NULL, &pixel));
    ID3D11ComputeShader *compute;
    read_code("compute", number);
    CHECK(ID3D11Device_CreateComputeShader(device, code, code_size, NULL, &compute));

    ID3D11DeviceContext_IASetInputLayout(context, layout);
    ID3D11DeviceContext_VSSetShader(context, vertex, NULL, 0);
    ID3D11DeviceContext_PSSetShader(context, pixel, NULL, 0);
    ID3D11DeviceContext_Draw(context, 3, 0);
    ID3D11DeviceContext_CSSetShader(context, compute, NULL, 0);
    ID3D11DeviceContext_Dispatch(context, 1, 1, 1);

    ID3D11InputLayout_Release(layout);
    ID3D11VertexShader_Release(vertex);
    ID3D11PixelShader_Release(pixel);
    ID3D11ComputeShader_Release(compute);
}

static void play_11(HWND window, int count)
{
    ID3D11Device *device;
    ID3D11DeviceContext *context;
    IDXGISwapChain *chain;
    DXGI_SWAP_CHAIN_DESC chain_info = {
        .BufferDesc = {SIDE, SIDE, .Format = DXGI_FORMAT_R8G8B8A8_UNORM},
        .SampleDesc = {1},
        .BufferUsage = DXGI_USAGE_RENDER_TARGET_OUTPUT,
        .BufferCount = 1,
        .OutputWindow = window,
        .Windowed = TRUE,
    };
    CHECK(D3D11CreateDeviceAndSwapChain(NULL, D3D_DRIVER_TYPE_HARDWARE, NULL, 0, NULL, 0,
                                        D3D11_SDK_VERSION, &chain_info, &chain, &device, NULL,
                                        &context));
    ID3D11Resource *image;
    ID3D11RenderTargetView *target;
    CHECK(IDXGISwapChain_GetBuffer(chain, 0, &IID_ID3D11Resource, (void **)&image));
    CHECK(ID3D11Device_CreateRenderTargetView(device, image, NULL, &target));
    ID3D11Buffer *vertices;
    D3D11_BUFFER_DESC buffer_info = {3 * VERTEX_BYTES, .BindFlags = D3D11_BIND_VERTEX_BUFFER};
    CHECK(ID3D11Device_CreateBuffer(device, &buffer_info, NULL, &vertices));

    D3D11_VIEWPORT viewport = {0, 0, SIDE, SIDE, 0, 1};
    UINT stride = VERTEX_BYTES, offset = 0;
    ID3D11DeviceContext_OMSetRenderTargets(context, 1, &target, NULL);
    ID3D11DeviceContext_RSSetViewports(context, 1, &viewport);
    ID3D11DeviceContext_IASetVertexBuffers(context, 0, 1, &vertices, &stride, &offset);
    ID3D11DeviceContext_IASetPrimitiveTopology(context, D3D11_PRIMITIVE_TOPOLOGY_TRIANGLELIST);
    for (int i = 0; i < count; i++)
        draw_11(device, context, i);
    CHECK(IDXGISwapChain_Present(chain, 0, 0));

    /* DXVK draws on another thread, and releasing the device waits for that. */
    ID3D11Buffer_Release(vertices);
    ID3D11RenderTargetView_Release(target);
    ID3D11Resource_Release(image);
    IDXGISwapChain_Release(chain);
    ID3D11DeviceContext_Release(context);
    check(ID3D11Device_Release(device) == 0, "releasing the device");
}

#ifdef _WIN32
static void draw_9(IDirect3DDevice9 *device, int number)
{
    IDirect3DVertexShader9 *vertex;
    read_code("vertex", number);
    CHECK(IDirect3DDevice9_CreateVertexShader(device, code, &vertex));
    IDirect3DPixelShader9 *pixel;
    read_code("pixel", number);
    CHECK(IDirect3DDevice9_CreatePixelShader(device, code, &pixel));

    static const char vertices[3 * VERTEX_BYTES];
    CHECK(IDirect3DDevice9_SetVertexShader(device, vertex));
    CHECK(IDirect3DDevice9_SetPixelShader(device, pixel));
    CHECK(IDirect3DDevice9_SetRenderState(device, D3DRS_ALPHABLENDENABLE, number % 2));
    CHECK(IDirect3DDevice9_DrawPrimitiveUP(device, D3DPT_TRIANGLELIST, 1, vertices, VERTEX_BYTES));
    IDirect3DVertexShader9_Release(vertex);
    IDirect3DPixelShader9_Release(pixel);
}

static void play_9(HWND window, int count)
{
    IDirect3D9 *direct3d = Direct3DCreate9(D3D_SDK_VERSION);
    check(direct3d != NULL, "Direct3DCreate9");
    IDirect3DDevice9 *device;
    D3DPRESENT_PARAMETERS present = {
        .BackBufferWidth = SIDE,
        .BackBufferHeight = SIDE,
        .BackBufferFormat = D3DFMT_X8R8G8B8,
        .SwapEffect = D3DSWAPEFFECT_DISCARD,
        .Windowed = TRUE,
        /* With vsync, DXVK waits for a frame to be shown, which on a DRM shim none ever is. */
        .PresentationInterval = D3DPRESENT_INTERVAL_IMMEDIATE,
    };
    CHECK(IDirect3D9_CreateDevice(direct3d, 0, D3DDEVTYPE_HAL, window,
                                  D3DCREATE_HARDWARE_VERTEXPROCESSING, &present, &device));
    IDirect3DTexture9 *texture;
    CHECK(IDirect3DDevice9_CreateTexture(device, 4, 4, 1, 0, D3DFMT_A8R8G8B8, D3DPOOL_MANAGED,
                                         &texture, NULL));
    CHECK(IDirect3DDevice9_SetTexture(device, 0, (IDirect3DBaseTexture9 *)texture));
    CHECK(IDirect3DDevice9_SetFVF(device, D3DFVF_XYZW));

    CHECK(IDirect3DDevice9_BeginScene(device));
    for (int i = 0; i < count; i++)
        draw_9(device, i);
    CHECK(IDirect3DDevice9_EndScene(device));
    CHECK(IDirect3DDevice9_Present(device, NULL, NULL, NULL, NULL));

    IDirect3DTexture9_Release(texture);
    check(IDirect3DDevice9_Release(device) == 0, "releasing the device");
    IDirect3D9_Release(direct3d);
}
#else
static void play_9(HWND window, int count)
{
    (void)window, (void)count;
    check(0, "Direct3D 9, whose native header is for C++ alone");
}
#endif

int main(int argc, char **argv)
{
    check(argc == 3, "the arguments, which are 9 or 11, and a count");
    HWND window = open_window();
    check(window != NULL, "opening a window");
    (atoi(argv[1]) == 9 ? play_9 : play_11)(window, atoi(argv[2]));
    return 0;
}
